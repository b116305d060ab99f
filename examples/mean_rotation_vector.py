"""The posterior of a mean rotation vector, with Geomstats' squared distance as the likelihood.

The five poses are from Pix3D (Sun, Wu, Zhang, Zhang, Zhang, Xue, Tenenbaum and Freeman), as
shipped with Geomstats. A Metropolis chain on quaternions checks the result.
"""

import numpy as np
from geomstats.datasets.utils import load_poses
from geomstats.geometry.special_orthogonal import SpecialOrthogonal
from geomstats.learning.frechet_mean import FrechetMean
from scipy.spatial.transform import Rotation

from geomstats_wanpf import WANPFSampler, plot

from . import compare, metropolis, outline_chain, save

SPREAD = 0.5


def main(folder="figures"):
    space, poses = SpecialOrthogonal(3, point_type="vector"), np.array(load_poses()[0])

    def log_posterior(vector):
        return -sum(space.metric.squared_dist(vector, pose) for pose in poses) / (2 * SPREAD**2)

    points = WANPFSampler(space, log_density=log_posterior, random_state=0).fit().sample(200_000)
    print("Frechet mean:", FrechetMean(space).fit(points[:500]).estimate_.round(3))

    quaternions = Rotation.from_rotvec(poses).as_quat()

    def on_quaternions(q):
        """The direction of q has the posterior as its law, whatever holds its length near 1."""
        length = np.linalg.norm(q, axis=1)
        angles = 2 * np.arccos(np.minimum(np.abs(q @ quaternions.T) / length[:, None], 1))
        return -(angles**2).sum(1) / (2 * SPREAD**2) - 50 * (length - 1) ** 2

    chain = Rotation.from_quat(metropolis(on_quaternions, quaternions[0], step=0.12)).as_rotvec()
    gap = compare([f"E v[{i}]" for i in range(3)], points.mean(0), chain.mean(0), "chain")
    axes = plot.marginals(points)
    outline_chain(axes, chain)
    save(axes, folder, "mean_rotation_vector.png")
    return gap


if __name__ == "__main__":
    main()
