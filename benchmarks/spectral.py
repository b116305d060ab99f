"""The Fokker-Planck equation on S^2, by a Galerkin solve in spherical harmonics."""

import numpy as np
from scipy import integrate, interpolate, special

from .exact import Law, sphere_grid


class Spectral:
    """Solves d/dt E[Y] = E[L Y] for the harmonics Y up to a degree."""

    def __init__(self, degree, sigma, order=2.0):
        pairs = [(ell, m) for ell in range(degree + 1) for m in range(-ell, ell + 1)]
        self._l, self._m = np.array(pairs).T
        self._degree = degree
        self._decay = sigma**2 / 2 * (self._l * (self._l + 1.0)) ** (order / 2)

    def _factors(self, polar, azimuth):
        """Each harmonic's factor in the two angles, and the derivatives of those."""
        table = special.sph_legendre_p_all(self._degree, self._degree, polar, diff_n=1)
        legendre, legendre_slope = table[:, self._l, np.abs(self._m)]
        phase = self._m[:, None] * azimuth + np.where(self._m < 0, np.pi / 2, 0)[:, None]
        scale = np.where(self._m == 0, 1, np.sqrt(2))[:, None]
        return (
            legendre,
            legendre_slope,
            scale * np.cos(phase),
            -scale * self._m[:, None] * np.sin(phase),
        )

    @staticmethod
    def _angles(points, n):
        return np.arccos(points[:: 2 * n, 2]), np.arctan2(points[: 2 * n, 1], points[: 2 * n, 0])

    def transport(self, drift):
        """The matrix of b . grad, for an ambient drift on NumPy arrays."""
        n = self._degree + 6
        points, areas = sphere_grid(n)
        legendre, legendre_slope, wave, wave_slope = self._factors(*self._angles(points, n))

        def on_grid(a, b):
            return (a[:, :, None] * b[:, None]).reshape(len(a), -1)

        ring = np.hypot(points[:, 0], points[:, 1])
        east = np.stack([-points[:, 1], points[:, 0], 0 * ring], 1) / ring[:, None]
        south, b = np.cross(east, points), drift(points)
        along = on_grid(legendre_slope, wave) * (b * south).sum(1)
        along += on_grid(legendre, wave_slope) * (b * east).sum(1) / ring
        return (along * areas) @ on_grid(legendre, wave).T

    def operator(self, drift):
        return self.transport(drift) - np.diag(self._decay)

    def point(self, x):
        """The coefficients of a law at one point."""
        factors = self._factors(np.arccos(x[2:]), np.arctan2(x[1:2], x[:1]))
        return (factors[0] * factors[2])[:, 0]

    def integrals(self, observe):
        """The matrix from coefficients, of which the first is 1, to the means of polynomials."""
        points, areas = sphere_grid(n := self._degree + 6)
        legendre, _, wave, _ = self._factors(*self._angles(points, n))
        table = (legendre[:, :, None] * wave[:, None]).reshape(len(wave), -1) * areas
        return (table @ observe(points)).T / table[0].sum()

    def steady(self, drift):
        system = self.operator(drift)
        return np.r_[1, np.linalg.solve(system[1:, 1:], -system[1:, 0])]

    def evolve(self, terms, start, times):
        """Coefficients at each time. ``terms`` pairs functions of t with drifts that they scale.

        ``start`` is a point, or None for the uniform law.
        """
        initial = (self._l == 0) * 1.0 if start is None else self.point(start)
        matrices = [(scale, self.transport(drift)) for scale, drift in terms]

        def rate(t, c):
            return sum(scale(t) * (matrix @ c) for scale, matrix in matrices) - self._decay * c

        span = (0, max(times))
        return integrate.solve_ivp(rate, span, initial, t_eval=times, rtol=1e-8, atol=1e-10).y.T

    def total_variation(self, coefficients, log_prob, n=200):
        """The distance from the solution to a log density on NumPy points."""
        points, areas = sphere_grid(n)
        legendre, _, wave, _ = self._factors(*self._angles(points, n))
        density = ((legendre.T * coefficients) @ wave).ravel()
        return areas @ np.abs(density / (areas @ density) - np.exp(log_prob(points))) / 2

    def interpolant(self, coefficients, n=200):
        """The log density at any points, up to a constant, by splines through a grid."""
        polar, azimuth = np.linspace(0, np.pi, n), np.linspace(-np.pi, np.pi, 2 * n)
        legendre, _, wave, _ = self._factors(polar, azimuth)
        table = np.log((legendre.T * coefficients) @ wave)
        spline = interpolate.RectBivariateSpline(polar, azimuth, table)
        return lambda x: spline.ev(np.arccos(x[:, 2].clip(-1, 1)), np.arctan2(x[:, 1], x[:, 0]))

    def law(self, coefficients, observe, n=400):
        points, areas = sphere_grid(n)
        legendre, _, wave, _ = self._factors(*self._angles(points, n))
        # Each latitude is turned by its own angle, so that a CDF has no steps along meridians.
        turns = np.arange(n)[:, None] * 0.618034 % 1 * np.pi / n
        spectrum = np.fft.rfft((legendre.T * coefficients) @ wave)
        density = np.fft.irfft(spectrum * np.exp(1j * turns * np.arange(n + 1))).ravel()
        turned = (points[:, 0] + 1j * points[:, 1]) * np.exp(1j * turns.repeat(2 * n))
        points = np.stack([turned.real, turned.imag, points[:, 2]], 1)
        return Law.weighted(observe(points), density * areas)
