"""The posterior of the mean shape of 22 optic nerve heads, beside Geomstats' Frechet mean.

Each has five landmarks in space. The data are from monkeys' eyes, in Patrangenaru and Ellingson's
Nonparametric Statistics on Manifolds (2015), as shipped with Geomstats.
"""

import matplotlib.pyplot as plt
import numpy as np
import torch
from geomstats.datasets.utils import load_optical_nerves
from geomstats.geometry.pre_shape import PreShapeSpace
from geomstats.learning.frechet_mean import FrechetMean

from geomstats_wanpf import WANPFSampler

from . import compare, save


def squared_distances(x, data):
    """Kendall's, by the singular values of x'y, of which the last takes the determinant's sign."""
    products = x.mT[:, None] @ data
    values = torch.linalg.svdvals(products)
    cosines = values[..., :2].sum(-1) + values[..., 2] * products.det().sign().detach()
    return cosines.clamp(max=1 - 1e-12).acos().square()


def main(folder="figures"):
    pre_shapes = PreShapeSpace(5, 3)
    pre_shapes.equip_with_group_action("rotations")
    shapes = pre_shapes.equip_with_quotient()
    nerves = pre_shapes.projection(load_optical_nerves()[0])
    frechet = FrechetMean(shapes).set(max_iter=200, epsilon=1e-10).fit(nerves).estimate_

    # The shapes, which have 8 dimensions, scatter about their mean with an unknown variance.
    # Integrating that out under Jeffreys' prior leaves a power of the sum of squares.
    data = torch.as_tensor(nerves)
    posterior = WANPFSampler(
        shapes,
        log_density=lambda x: -4 * len(data) * squared_distances(x, data).sum(1).log(),
        random_state=0,
    ).fit()
    print(posterior.report_)

    align = pre_shapes.fiber_bundle.align
    draws = align(posterior.sample(4000), frechet)
    axes = np.linalg.svd(frechet)[2]
    _, panels = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
    for ax, pair in zip(panels, ([0, 1], [0, 2]), strict=True):
        view = axes[pair].T
        ax.plot(*(align(nerves, frechet) @ view).reshape(-1, 2).T, ".", c="0.7", label="nerves")
        ax.plot(*(draws[:300] @ view).reshape(-1, 2).T, ".", ms=2, label="posterior of the mean")
        ax.plot(*(frechet @ view).T, "r+", label="FrechetMean")
        ax.set(aspect="equal", xlabel="axis 1", ylabel=f"axis {pair[1] + 1}")
    panels[1].legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1))
    save(panels, folder, "mean_shape.png")
    gap = np.linalg.norm(pre_shapes.projection(draws.mean(0)) - frechet)
    return compare(["distance"], [gap], [0.0], "Frechet mean")


if __name__ == "__main__":
    main()
