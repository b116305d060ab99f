"""The posterior of a mean orientation, under a heavy-tailed likelihood and a uniform prior.

The five poses are from Pix3D (Sun, Wu, Zhang, Zhang, Zhang, Xue, Tenenbaum and Freeman), as
shipped with Geomstats.
"""

import numpy as np
import torch
from geomstats.datasets.utils import load_poses
from geomstats.geometry.special_orthogonal import SpecialOrthogonal
from geomstats.learning.frechet_mean import FrechetMean
from scipy.spatial.transform import Rotation

from geomstats_wanpf import WANPFSampler, plot

from . import compare, save


def rotation_grid(n=48):
    """Rotations on a grid of Euler angles, with their Haar weights."""
    cos, weights = np.polynomial.legendre.leggauss(n)
    turn = 2 * np.pi * np.arange(n) / n
    angles = np.stack(np.meshgrid(turn, np.arccos(cos), turn, indexing="ij"), -1).reshape(-1, 3)
    return Rotation.from_euler("ZYZ", angles).as_matrix(), np.tile(np.repeat(weights, n), n)


def main(folder="figures"):
    space = SpecialOrthogonal(3)
    poses = torch.tensor(Rotation.from_rotvec(np.array(load_poses()[0])).as_matrix())

    def log_posterior(rotation):
        misfit = (rotation[:, None] - poses).square().sum((2, 3))
        return -3 * torch.log1p(misfit).sum(1)

    points = WANPFSampler(space, log_density=log_posterior, random_state=0).fit().sample(400_000)
    print("Frechet mean:", FrechetMean(space).fit(points[:500]).estimate_.round(3), sep="\n")

    grid, haar = rotation_grid()
    exact = np.average(grid, 0, haar * log_posterior(torch.tensor(grid)).exp().numpy())
    names = [f"E R[{i}, {j}]" for i, j in np.ndindex(3, 3)]
    gap = compare(names, points.mean(0).ravel(), exact.ravel())
    save(plot.marginals(points), folder, "rotation_posterior.png")
    return gap


if __name__ == "__main__":
    main()
