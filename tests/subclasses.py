"""Subclasses whose projection only calls their parent's. Version 0.2 derived their geometry."""

from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.spd_matrices import SPDMatrices


class OwnSphere(Hypersphere):
    def projection(self, point):
        return super().projection(point)


class OwnCovariances(SPDMatrices):
    def projection(self, point):
        return super().projection(point)
