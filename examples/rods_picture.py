"""The shear rate of a flow, from one picture of the rods in it.

The picture is simulated by plain Euler steps, and each rod's direction is read to two decimals.
"""

import matplotlib.pyplot as plt
import numpy as np
import torch
from geomstats.geometry.hypersphere import Hypersphere

from geomstats_wanpf import WANPFEstimator

from . import compare, save

PECLET = 10.0


def picture(n, rng, dt=5e-4, duration=2.0):
    x = rng.normal(size=(n, 3))
    for _ in range(int(duration / dt)):
        x /= np.linalg.norm(x, axis=1, keepdims=True)
        move = np.sqrt(2 * dt) * rng.normal(size=x.shape)
        move[:, 0] += PECLET * x[:, 1] * dt
        x += move - x * (move * x).sum(1, keepdims=True)
    return (x / np.linalg.norm(x, axis=1, keepdims=True)).round(2)


def shear(x, pe):
    return torch.stack([pe * x[:, 1], 0 * pe, 0 * pe], 1)


def angles(rods):
    return np.degrees(np.arctan2(rods[:, 1], rods[:, 0]) + np.pi / 2) % 180 - 90


def main(folder="figures"):
    rng = np.random.default_rng(0)
    rods = picture(2000, rng)
    model = WANPFEstimator(Hypersphere(2), {"pe": 1.0}, drift=shear, sigma=2**0.5, random_state=0)
    estimate, error = model.fit(rods).parameters_["pe"], model.standard_errors_["pe"]
    print(model.report_)

    _, (left, right) = plt.subplots(1, 2, figsize=(10, 4.5), layout="constrained")
    style = {"pivot": "middle", "headwidth": 0, "headlength": 0, "headaxislength": 0}
    left.quiver(*rng.random((2, len(rods))), *rods.T[:2], scale=35, width=0.002, **style)
    left.set(title="The picture", xlabel="flow", ylabel="gradient", xticks=[], yticks=[], aspect=1)
    bins = {"bins": 36, "range": (-90, 90), "density": True}
    right.hist(angles(rods), **bins, alpha=0.5, label="the picture")
    fitted = np.asarray(model.sampler_.sample(200_000))
    right.hist(angles(fitted), **bins, histtype="step", label=f"Pe = {estimate:.1f} ± {error:.1f}")
    right.set(xlabel="angle to the flow (degrees)", ylabel="density")
    right.legend()
    save(left, folder, "rods_picture.png")
    return compare(["Peclet number"], [estimate], [PECLET]) / error


if __name__ == "__main__":
    main()
