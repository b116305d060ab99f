"""Surfaces written as a user would write them, as Geomstats level sets."""

import geomstats.backend as gs
import numpy as np
import torch
from geomstats.geometry.base import LevelSet
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.nfold_manifold import NFoldManifold
from geomstats.geometry.pre_shape import PreShapeSpace

from geomstats_wanpf import from_constraint


def torus(n):
    return NFoldManifold(Hypersphere(1), n)


class Surface(LevelSet):
    """A surface in R^3. It has no projection, and its random points are not uniform."""

    def __init__(self):
        super().__init__(dim=2, equip=False)

    def _define_embedding_space(self):
        return Euclidean(3)

    def tangent_submersion(self, vector, point):
        return gs.sum(self.normal(point) * vector, axis=-1)

    def to_tangent(self, vector, base_point):
        normal = self.normal(base_point)
        along = gs.sum(normal * vector, axis=-1) / gs.sum(normal * normal, axis=-1)
        return vector - along[..., None] * normal

    def random_point(self, n_samples=1, bound=1.0):
        u, v = np.random.rand(2, n_samples) ** 2
        return gs.array(self.position(u, v))


class Ellipsoid(Surface):
    def __init__(self, axes=(3.0, 2.0, 1.0)):
        self.axes = axes
        super().__init__()

    def submersion(self, point):
        return gs.sum((point / gs.array(self.axes)) ** 2, axis=-1) - 1

    def normal(self, point):
        return 2 * point / gs.array(self.axes) ** 2

    def position(self, u, v):
        polar, azimuth = np.pi * u, 2 * np.pi * v
        ring = np.sin(polar)
        return (
            np.stack([ring * np.cos(azimuth), ring * np.sin(azimuth), np.cos(polar)], 1) * self.axes
        )


class Ring(Surface):
    def submersion(self, point):
        return (gs.sqrt(point[..., 0] ** 2 + point[..., 1] ** 2) - 2) ** 2 + point[..., 2] ** 2 - 1

    def normal(self, point):
        inward = 1 - 2 / gs.sqrt(point[..., 0] ** 2 + point[..., 1] ** 2)
        return 2 * gs.stack(
            [inward * point[..., 0], inward * point[..., 1], point[..., 2]], axis=-1
        )

    def position(self, u, v):
        tube, around = 2 * np.pi * u, 2 * np.pi * v
        radius = 2 + np.cos(tube)
        return np.stack([radius * np.cos(around), radius * np.sin(around), np.sin(tube)], 1)


def quotient(total, group_action):
    total.equip_with_group_action(group_action)
    return total.equip_with_quotient()


def kendall_shapes(k_landmarks, ambient_dim):
    return quotient(PreShapeSpace(k_landmarks, ambient_dim), "rotations")


def special_unitary(n):
    def constraint(u):
        gaps = u.mH @ u - torch.eye(n)
        return torch.cat([gaps.flatten(1), torch.linalg.det(u)[:, None] - 1], 1)

    return from_constraint(constraint, np.eye(n, dtype=complex))
