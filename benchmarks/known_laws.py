"""Laws with a normalised density and an exact sampler. Nothing here imports the package.

Each has a `log_prob` of torch points, a `draw` of NumPy points, and `pivots`: functions of torch
points whose means are known in closed form, as `pivot_means`.
"""

import numpy as np
import torch
from scipy import special, stats
from scipy.spatial.transform import Rotation


def _log_normal(z):
    return -(z * z).sum(1) / 2 - z.shape[1] / 2 * np.log(2 * np.pi)


class Normal:
    """The standard normal law on R^dim."""

    pivot_means = np.array([np.exp(-0.5), 0.0])

    def __init__(self, dim):
        self.dim = dim

    def log_prob(self, x):
        return _log_normal(x)

    def draw(self, n, rng):
        return rng.normal(size=(n, self.dim))

    def pivots(self, x):
        return torch.stack([x[:, -1].cos(), x[:, 0].tanh()], 1)


class CutNormal(Normal):
    """The same, given that its first coordinate is above ``level``."""

    def __init__(self, dim, level):
        super().__init__(dim)
        self.level = level
        self.pivot_means = np.array([stats.norm.pdf(level) / stats.norm.sf(level)])

    def log_prob(self, x):
        values = _log_normal(x) - stats.norm.logsf(self.level)
        return torch.where(x[:, 0] > self.level, values, -np.inf)

    def draw(self, n, rng):
        x = super().draw(n, rng)
        x[:, 0] = stats.truncnorm(self.level, np.inf).rvs(n, random_state=rng)
        return x

    def pivots(self, x):
        return x[:, :1]


class Student:
    """Student's law on R^dim, with ``nu`` degrees of freedom."""

    def __init__(self, dim, nu):
        self.dim, self.nu = dim, nu
        self.pivot_means = np.array([nu / (nu + dim), 0.0])

    def log_prob(self, x):
        at_zero = stats.multivariate_t(np.zeros(self.dim), df=self.nu).logpdf(np.zeros(self.dim))
        return at_zero - (self.nu + self.dim) / 2 * torch.log1p((x * x).sum(1) / self.nu)

    def draw(self, n, rng):
        return rng.normal(size=(n, self.dim)) / np.sqrt(rng.chisquare(self.nu, (n, 1)) / self.nu)

    def pivots(self, x):
        return torch.stack([1 / (1 + (x * x).sum(1) / self.nu), x[:, 0].tanh()], 1)


class WithVelocities:
    """Points of a law on R^dim, followed by independent standard normal velocities."""

    def __init__(self, positions, dim):
        self.positions, self.dim = positions, dim
        self.pivot_means = np.append(positions.pivot_means, np.exp(-0.5))

    def log_prob(self, z):
        return self.positions.log_prob(z[:, : self.dim]) + _log_normal(z[:, self.dim :])

    def draw(self, n, rng):
        return np.column_stack([self.positions.draw(n, rng), rng.normal(size=(n, self.dim))])

    def pivots(self, z):
        return torch.cat([self.positions.pivots(z[:, : self.dim]), z[:, -1:].cos()], 1)


class Mapped:
    """The image of a ``base`` law. `inverse` returns the base's point z, and log |dz/dx|."""

    def __init__(self, base):
        self.base = base
        self.pivot_means = base.pivot_means

    def log_prob(self, x):
        z, log_det = self.inverse(x)
        return self.base.log_prob(z) + log_det

    def draw(self, n, rng):
        return self.forward(torch.from_numpy(self.base.draw(n, rng))).numpy()

    def pivots(self, x):
        return self.base.pivots(self.inverse(x)[0])


class Affine(Mapped):
    """x = shift + matrix z."""

    def __init__(self, base, shift, matrix):
        super().__init__(base)
        self.shift, self.matrix = torch.tensor(shift), torch.tensor(matrix)
        self.undo = torch.linalg.inv(self.matrix)
        self.log_det = float(torch.linalg.slogdet(self.undo)[1])

    def forward(self, z):
        return self.shift + z @ self.matrix.T

    def inverse(self, x):
        return (x - self.shift) @ self.undo.T, self.log_det


class Bent(Mapped):
    """Adds ``curve`` of the coordinate ``given`` to the coordinate ``moved``."""

    def __init__(self, base, given, moved, curve):
        super().__init__(base)
        self.given, self.moved, self.curve = given, moved, curve

    def _shift(self, x):
        return self.curve(x[:, self.given, None]) * (torch.arange(x.shape[1]) == self.moved)

    def forward(self, z):
        return z + self._shift(z)

    def inverse(self, x):
        return x - self._shift(x), 0.0


class Skewed(Mapped):
    """x = sinh(asinh z + skew) in each coordinate (Jones and Pewsey 2009)."""

    def __init__(self, base, skew):
        super().__init__(base)
        self.skew = torch.tensor(skew)

    def forward(self, z):
        return (z.asinh() + self.skew).sinh()

    def inverse(self, x):
        z = (x.asinh() - self.skew).sinh()
        return z, (torch.log1p(z * z) - torch.log1p(x * x)).sum(1) / 2


class Funnel(Mapped):
    """All but two coordinates get the scale exp(``slope`` x_0), and the mean ``pull`` x_1."""

    def __init__(self, base, slope, pull):
        super().__init__(base)
        self.slope, self.pull = slope, pull

    def forward(self, z):
        others = self.pull * z[:, 1:2] + (self.slope * z[:, :1]).exp() * z[:, 2:]
        return torch.cat([z[:, :2], others], 1)

    def inverse(self, x):
        others = (x[:, 2:] - self.pull * x[:, 1:2]) * (-self.slope * x[:, :1]).exp()
        return torch.cat([x[:, :2], others], 1), -self.slope * x[:, 0] * others.shape[1]


class Mixed:
    """A mixture. Its pivots are the first part's share, and the parts' own, by their shares."""

    def __init__(self, parts, weights):
        self.parts, self.weights = parts, weights
        means = weights @ np.array([part.pivot_means for part in parts])
        self.pivot_means = np.append(weights[0], means)

    def _terms(self, x):
        return (
            torch.stack([p.log_prob(x) for p in self.parts], 1) + torch.tensor(self.weights).log()
        )

    def log_prob(self, x):
        return self._terms(x).logsumexp(1)

    def draw(self, n, rng):
        counts = rng.multinomial(n, self.weights)
        return np.concatenate([p.draw(k, rng) for p, k in zip(self.parts, counts, strict=True)])

    def pivots(self, x):
        shares = self._terms(x).softmax(1)
        own = torch.stack([part.pivots(x) for part in self.parts], 1)
        return torch.cat([shares[:, :1], (shares[..., None] * own).sum(1)], 1)


class VonMisesFisher:
    def __init__(self, mean, kappa):
        self.mean, self.kappa, self.law = mean, kappa, stats.vonmises_fisher(mean, kappa)
        order = len(mean) / 2
        self.pivot_means = np.array([special.ive(order, kappa) / special.ive(order - 1, kappa)])

    def log_prob(self, x):
        return self.law.logpdf(self.mean) + self.kappa * (self.pivots(x)[:, 0] - 1)

    def draw(self, n, rng):
        return self.law.rvs(n, random_state=rng).reshape(n, -1)

    def pivots(self, x):
        return x @ torch.tensor(self.mean)[:, None]


class AngleTree:
    """On a torus, angle i less angle ``parents[i]`` is von Mises. A root has the parent -1."""

    def __init__(self, parents, means, kappas):
        self.parents, self.means, self.kappas = parents, means, kappas
        self.pivot_means = np.array([(special.i1e(kappas) / special.i0e(kappas)).mean()])

    def _cosines(self, x):
        angles = torch.nn.functional.pad(torch.atan2(x[..., 1], x[..., 0]), (0, 1))
        return (angles[:, :-1] - angles[:, self.parents] - torch.tensor(self.means)).cos()

    def log_prob(self, x):
        constant = np.log(2 * np.pi * special.i0e(self.kappas)).sum()
        return (self._cosines(x) - 1) @ torch.tensor(self.kappas) - constant

    def draw(self, n, rng):
        angles = np.zeros((n, len(self.parents) + 1))
        for i, parent in enumerate(self.parents):
            angles[:, i] = angles[:, parent] + rng.vonmises(self.means[i], self.kappas[i], n)
        return np.stack([np.cos(angles[:, :-1]), np.sin(angles[:, :-1])], 2)

    def pivots(self, x):
        return self._cosines(x).mean(1, keepdim=True)


class CentralRotations:
    """The rotation of a quaternion that is ``root`` times a standard normal vector, normalised.

    Against Haar measure its density is (q' S^-1 q)^-2 / det(root), for S = root root'.
    """

    pivot_means = np.array([0.25])

    def __init__(self, root):
        self.root = root
        # The matrix qq' is an affine function of the rotation, which least squares recovers.
        q = Rotation.random(40, random_state=0)
        white = q.as_quat() @ np.linalg.inv(root).T
        design = np.column_stack([np.ones(40), q.as_matrix().reshape(40, 9)])
        self.squares = torch.tensor(np.linalg.lstsq(design, white**2, rcond=None)[0])

    def _white_squares(self, x):
        return self.squares[0] + x.flatten(1) @ self.squares[1:]

    def log_prob(self, x):
        volume = 16 * 2**0.5 * np.pi**2
        return -2 * self._white_squares(x).sum(1).log() - np.log(
            volume * abs(np.linalg.det(self.root))
        )

    def draw(self, n, rng):
        return Rotation.from_quat(rng.normal(size=(n, 4)) @ self.root.T).as_matrix()

    def pivots(self, x):
        squares = self._white_squares(x)
        return squares[:, :1] / squares.sum(1, keepdim=True)


class CentralFrames:
    """The polar factor of ``root`` times a standard normal (n, p) matrix (Chikuse 1990)."""

    def __init__(self, root, p):
        self.root, self.undo, self.p = root, torch.tensor(np.linalg.inv(root)), p
        n = len(root)
        self.pivot_means = np.array([p / n])
        volume = (
            p * (p + 3) / 4 * np.log(2) + n * p / 2 * np.log(np.pi) - special.multigammaln(n / 2, p)
        )
        self.constant = volume + p * np.linalg.slogdet(root)[1]

    def log_prob(self, x):
        y = self.undo @ x
        return -len(self.root) / 2 * (y.mT @ y).logdet() - self.constant

    def draw(self, n, rng):
        gaussian = self.root @ rng.normal(size=(n, len(self.root), self.p))
        left, _, right = np.linalg.svd(gaussian, full_matrices=False)
        return left @ right

    def pivots(self, x):
        y = self.undo @ x
        return (y[:, :1] @ torch.linalg.solve(y.mT @ y, y[:, :1].mT))[:, 0]


class Wishart:
    def __init__(self, nu, scale):
        self.nu, self.scale, self.inverse = nu, scale, torch.tensor(np.linalg.inv(scale))
        self.pivot_means = np.array([nu * len(scale)])

    def log_prob(self, x):
        n = len(self.scale)
        constant = self.nu / 2 * np.linalg.slogdet(2 * self.scale)[1]
        constant += special.multigammaln(self.nu / 2, n)
        return (self.nu - n - 1) / 2 * x.logdet() - self.pivots(x)[:, 0] / 2 - constant

    def draw(self, n, rng):
        size = len(self.scale)
        factor = np.tril(rng.normal(size=(n, size, size)), -1)
        factor += np.eye(size) * np.sqrt(rng.chisquare(self.nu - np.arange(size), (n, 1, size)))
        factor = np.linalg.cholesky(self.scale) @ factor
        return factor @ factor.transpose(0, 2, 1)

    def pivots(self, x):
        return (self.inverse * x).sum((1, 2))[:, None]


class Dirichlet:
    def __init__(self, alpha):
        self.alpha = alpha
        self.pivot_means = alpha[:1] / alpha.sum()

    def log_prob(self, x):
        constant = special.gammaln(self.alpha).sum() - special.gammaln(self.alpha.sum())
        return x.log() @ torch.tensor(self.alpha - 1) - constant

    def draw(self, n, rng):
        return rng.dirichlet(self.alpha, n)

    def pivots(self, x):
        return x[:, :1]


class Tethered:
    """A direction u in R^3, and a position that is ``arm`` u plus a point of the law ``slack``."""

    def __init__(self, direction, arm, slack):
        self.direction, self.arm, self.slack = direction, torch.tensor(arm), slack
        self.pivot_means = np.append(direction.pivot_means, slack.pivot_means)

    def _slack(self, x):
        return x[:, 1] - x[:, 0] @ self.arm.T

    def log_prob(self, x):
        return self.direction.log_prob(x[:, 0]) + self.slack.log_prob(self._slack(x))

    def draw(self, n, rng):
        u = self.direction.draw(n, rng)
        return np.stack([u, u @ self.arm.numpy().T + self.slack.draw(n, rng)], 1)

    def pivots(self, x):
        return torch.cat([self.direction.pivots(x[:, 0]), self.slack.pivots(self._slack(x))], 1)


class Sinusoid:
    """The posterior of (f, a, b) in y = a cos(2 pi f t) + b sin(2 pi f t) + standard noise.

    The frequency is uniform in a ``band``, and the amplitudes are normal with the deviation 5.
    Given f they stay normal, so a fine grid of f does the rest.
    """

    def __init__(self, t, y, band):
        self.t, self.y, self.band = t, y, band
        n = int(400 * np.ptp(t) * np.ptp(band))
        self.spacing = np.ptp(band) / n
        self.grid = band[0] + (np.arange(n) + 0.5) * self.spacing
        means, precisions = self._given(self.grid)
        explained = np.einsum("ni,nij,nj->n", means, precisions, means)
        logs = (explained - y @ y - np.linalg.slogdet(precisions)[1]) / 2
        self.masses = special.softmax(logs)
        self.log_z = special.logsumexp(logs) + np.log(2 * np.pi * self.spacing)
        self.pivot_means = self.masses @ np.column_stack([self.grid, means])

    def _given(self, f):
        """The mean and the precision of the amplitudes."""
        phases = 2 * np.pi * f[:, None] * self.t
        design = np.stack([np.cos(phases), np.sin(phases)], 1)
        precisions = design @ design.transpose(0, 2, 1) + np.eye(2) / 25
        return np.linalg.solve(precisions, (design @ self.y)[..., None])[..., 0], precisions

    def log_prob(self, x):
        phases = 2 * np.pi * x[:, :1] * torch.tensor(self.t)
        misfit = torch.tensor(self.y) - x[:, 1:2] * phases.cos() - x[:, 2:] * phases.sin()
        values = -misfit.square().sum(1) / 2 - x[:, 1:].square().sum(1) / 50 - self.log_z
        return torch.where((x[:, 0] > self.band[0]) & (x[:, 0] < self.band[1]), values, -np.inf)

    def draw(self, n, rng):
        f = rng.choice(self.grid, n, p=self.masses) + self.spacing * rng.uniform(-0.5, 0.5, n)
        means, precisions = self._given(f)
        noise = np.linalg.cholesky(np.linalg.inv(precisions)) @ rng.normal(size=(n, 2, 1))
        return np.column_stack([f, means + noise[..., 0]])

    def pivots(self, x):
        return x
