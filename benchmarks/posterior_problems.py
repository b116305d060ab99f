"""Posteriors as users write them, with answers from quadrature or importance sampling in NumPy.

The densities that flat samplers also run take an array module ``xp``: torch, or jax.numpy.
"""

import os
from functools import cache, partial
from pathlib import Path

import numpy as np
import torch
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.nfold_manifold import NFoldManifold
from geomstats.geometry.spd_matrices import SPDMatrices
from geomstats.geometry.special_euclidean import SpecialEuclidean
from geomstats.geometry.stiefel import Stiefel
from scipy import special, stats
from scipy.spatial.transform import Rotation
from sklearn.datasets import load_wine

from .brought_problems import DATA_VARIABLE
from .exact import Law, midpoints
from .steady_problems import Problem, columns, unit_vectors


def by_weights(space, log_density, observe, weigh):
    """``weigh`` returns observables at some points, and log weights whose mean is Z."""
    weigh = cache(weigh)
    return Problem(
        space,
        {"log_density": log_density},
        observe,
        lambda: Law.weighted(weigh()[0], special.softmax(weigh()[1]), distributions=False),
        lambda: special.logsumexp(weigh()[1]) - np.log(len(weigh()[1])),
    )


def _log_normal(z):
    return -(z**2).sum(-1) / 2 - z.shape[-1] / 2 * np.log(2 * np.pi)


def radon_data():
    if DATA_VARIABLE not in os.environ:
        raise SystemExit("Radon needs --data, the folder of radon.csv.")
    file = Path(os.environ[DATA_VARIABLE], "radon.csv")
    county, floor, y = np.loadtxt(file, delimiter=",", skiprows=1, encoding="utf-8").T
    return county.astype(int) - 1, floor, y


def regression_density(xp, group, covariate, y):
    """The unknowns are the groups' intercepts a, the slope b, their mean m, log s and log e."""
    group, covariate, y = (xp.asarray(np.copy(v)) for v in (group, covariate, y))

    def log_density(x):
        a, (b, m, log_s, log_e) = x[:, :-4], x[:, -4:].T
        misfit = ((y - a[:, group] - b[:, None] * covariate) ** 2).sum(1) * xp.exp(-2 * log_e)
        spread = ((a - m[:, None]) ** 2).sum(1) * xp.exp(-2 * log_s)
        prior = (b**2 + m**2) / 100 + xp.exp(2 * log_s) + xp.exp(2 * log_e)
        return -(misfit + spread + prior) / 2 - (a.shape[1] - 1) * log_s - (len(y) - 1) * log_e

    return log_density


def varying_intercepts(group, covariate, y):
    """Given the two scales, all else is Gaussian. A grid covers the scales."""
    k = group.max() + 1
    design = np.column_stack([np.eye(k)[group], covariate, 0 * y])
    gaps = np.column_stack([np.eye(k), np.zeros(k), -np.ones(k)])
    prior = np.diag(np.r_[np.zeros(k), 0.01, 0.01])
    gram, pull = design.T @ design, design.T @ y
    residual = np.sqrt(np.linalg.lstsq(design[:, :-1], y)[1][0] / len(y))
    lines = midpoints(-9, 2, 220), np.log(residual) + midpoints(-8, 8, 24) / np.sqrt(2 * len(y))
    cell = np.diff(lines[0])[0] * np.diff(lines[1])[0]

    @cache
    def solve():
        logs, means, squares = [], [], []
        for scales in np.stack(np.meshgrid(*lines), -1).reshape(-1, 2):
            s, e = np.exp(scales)
            precision = gram / e**2 + gaps.T @ gaps / s**2 + prior
            covariance = np.linalg.inv(precision)
            mean = covariance @ pull / e**2
            fit = (y @ y - mean @ pull) / e**2 + np.linalg.slogdet(precision / (2 * np.pi))[1]
            logs.append(-(fit + s**2 + e**2) / 2 - scales @ [k - 1, len(y) - 1])
            means.append(np.r_[mean[-6:], s, e])
            squares.append(means[-1] ** 2 + np.r_[covariance.diagonal()[-6:], 0, 0])
        mean, square = special.softmax(logs) @ np.array([means, squares])
        return Law.moments(mean, np.sqrt(square - mean**2)), special.logsumexp(logs) + np.log(cell)

    return Problem(
        Euclidean(int(k) + 4),
        {"log_density": regression_density(torch, group, covariate, y)},
        lambda x: columns(x[:, -8:-2], np.exp(x[:, -2:])),
        lambda: solve()[0],
        lambda: solve()[1],
    )


COUNTS = np.array([40.0, 37, 29, 12, 4, 3, 9, 19, 77, 82, 33])


def _kernel_root(xp, log_r, log_a):
    squares = xp.asarray(np.subtract.outer(*[np.arange(-10.0, 11, 2)] * 2) ** 2)
    logs = 2 * log_a[:, None, None] - squares / 2 * xp.exp(-2 * log_r)[:, None, None]
    return xp.linalg.cholesky(xp.exp(logs) + xp.asarray(1e-10 * np.eye(11)))


def counts_density(xp):
    """posteriordb's gp_pois_regr. The unknowns are log r, log a and the eleven z."""
    counts = xp.asarray(COUNTS)

    def log_density(x):
        log_r, log_a, z = x[:, 0], x[:, 1], x[:, 2:]
        f = (_kernel_root(xp, log_r, log_a) * z[:, None]).sum(2)
        prior = 25 * log_r - 4 * xp.exp(log_r) + log_a - xp.exp(2 * log_a) / 8
        return prior - (z**2).sum(1) / 2 + (counts * f - xp.exp(f)).sum(1)

    return log_density


def counts():
    """At each node of a grid in log r and log a, Laplace's approximation proposes the z."""

    def weigh():
        rng = np.random.default_rng(0)
        lines = midpoints(0.8, 2.5, 50), midpoints(-0.4, 2.6, 50)
        nodes = np.stack(np.meshgrid(*lines), -1).reshape(-1, 2)
        root = _kernel_root(np, *nodes.T)
        f = np.log(COUNTS)[:, None]
        for _ in range(20):
            precision = np.eye(11) + root.mT @ (np.exp(f) * root)
            z = np.linalg.solve(precision, root.mT @ (np.exp(f) * (f - 1) + COUNTS[:, None]))
            f = root @ z
        spread = 1.05 * np.linalg.cholesky(np.linalg.inv(precision))
        noise = rng.normal(size=(len(nodes), 300, 11))
        x = np.concatenate([nodes[:, None].repeat(300, 1), z.mT + noise @ spread.mT], 2)
        logs = np.array([counts_density(np)(block) for block in x]) - _log_normal(noise)
        logs += np.linalg.slogdet(spread)[1][:, None] + np.log(1.7 * 3.0)
        return observe(x.reshape(-1, 13)), logs.ravel()

    def observe(x):
        return columns(np.exp(x[:, :2]), x[:, 2:])

    return by_weights(Euclidean(13), counts_density(torch), observe, weigh)


def poses_from(xp, parts):
    """Poses (..., k + 1, k + 1) from their angles and then their translations, (..., 3 or 6)."""
    zero, one = 0 * parts[..., 0], 0 * parts[..., 0] + 1
    if parts.shape[-1] == 3:
        cos, sin = xp.cos(parts[..., 0]), xp.sin(parts[..., 0])
        entries = [cos, -sin, parts[..., 1], sin, cos, parts[..., 2], zero, zero, one]
        return xp.stack(entries, -1).reshape(*zero.shape, 3, 3)
    angle = xp.sqrt((parts[..., :3] ** 2).sum(-1) + 1e-30)
    a, b, c = (parts[..., i] / angle for i in range(3))
    cos, sin = xp.cos(angle), xp.sin(angle)
    k = 1 - cos
    entries = [
        *(cos + a * a * k, a * b * k - c * sin, a * c * k + b * sin, parts[..., 3]),
        *(a * b * k + c * sin, cos + b * b * k, b * c * k - a * sin, parts[..., 4]),
        *(a * c * k - b * sin, b * c * k + a * sin, cos + c * c * k, parts[..., 5]),
        *(zero, zero, zero, one),
    ]
    return xp.stack(entries, -1).reshape(*zero.shape, 4, 4)


def circle_of_poses(n, k):
    """The n + 1 true poses, of which the first is the fixed one."""
    turn = 2 * np.pi * np.arange(n + 1) / (n + 1)
    heading, place = (turn + np.pi / 2)[:, None], 5 * np.column_stack([np.cos(turn), np.sin(turn)])
    zero = 0 * heading
    parts = [heading, place] if k == 2 else [zero, zero, heading, place, zero]
    return poses_from(np, np.hstack(parts))


def loop_density(xp, n, k):
    truth = circle_of_poses(n, k)
    fixed, step = xp.asarray(truth[0]), xp.asarray(np.linalg.solve(truth[0], truth[1]))

    def log_density(x):
        ends = fixed + 0 * x[:, :1]
        expected, found = xp.concatenate([ends, x], 1) @ step, xp.concatenate([x, ends], 1)
        gaps = (expected - found)[..., :k, :] ** 2
        # Two rotations at the angle t apart are sqrt(8) sin(t / 2) apart as matrices.
        sine = xp.sqrt(gaps[..., :k].sum((-1, -2)) / 8 + 1e-30) * (1 - 1e-12)
        squares = (2 * xp.arcsin(sine) / 0.05) ** 2 + gaps[..., k].sum(-1) / 0.1**2
        return -squares.sum(1) / 2

    return log_density


def pose_loop(n, k=2):
    """Importance sampling in the first n residuals, with the last one linearised in them."""
    truth = circle_of_poses(n, k)
    step = np.linalg.solve(truth[0], truth[1])
    n_angles = k * (k - 1) // 2
    scales = np.tile(np.r_[[0.05] * n_angles, [0.1] * k], n)

    def chained(residuals):
        poses = [truth[0]]
        for move in poses_from(np, residuals.reshape(len(residuals), n, -1)).swapaxes(0, 1):
            poses.append(poses[-1] @ step @ move)
        return np.stack(poses[1:], 1)

    def closure(residuals):
        last = np.linalg.solve(chained(residuals)[:, -1] @ step, truth[0])
        turn = last[:, 1, :1] if k == 2 else Rotation.from_matrix(last[:, :3, :3]).as_rotvec()
        return np.hstack([turn / 0.05, last[:, :k, k] / 0.1])

    def observe(x):
        gaps = np.linalg.solve(truth[1:], x)[:, [0, n // 2]]
        return columns(gaps[..., :k, k], gaps[..., :k, k] ** 2, gaps[..., 1, 0] ** 2)

    def weigh():
        rng = np.random.default_rng(0)
        slopes = closure(1e-6 * np.diag(scales)) / 1e-6
        root = scales[:, None] * np.linalg.cholesky(
            np.linalg.inv(np.eye(len(scales)) + slopes @ slopes.T)
        )
        values, logs = [], []
        for _ in range(40):
            noise = rng.normal(size=(10_000, len(scales)))
            residuals = noise @ root.T
            angles = np.linalg.norm(residuals.reshape(len(noise), n, -1)[..., :n_angles], axis=2)
            haar = (k - 2) * 2 * np.log(np.sinc(angles / (2 * np.pi))) + n_angles * np.log(2) / 2
            x = chained(residuals)
            values.append(observe(x))
            logs.append(loop_density(np, n, k)(x) + haar.sum(1) - _log_normal(noise))
        return np.vstack(values), np.concatenate(logs) + np.linalg.slogdet(root)[1]

    space = NFoldManifold(SpecialEuclidean(k), n)
    return by_weights(space, loop_density(torch, n, k), observe, weigh)


@cache
def wine():
    data = load_wine().data
    return (data - data.mean(0)) / data.std(0)


def wine_spectrum(p):
    """The eigenvalues of X'X and their axes, largest first, and the weights c of p columns."""
    values, axes = np.linalg.eigh(wine().T @ wine())
    values, axes = values[::-1], axes[:, ::-1].copy()
    return values, axes, len(wine()) * (1 / values[p:].mean() - 1 / values[:p]) / 2


def axes_density(xp, p):
    scatter, weights = xp.asarray(wine().T @ wine()), xp.asarray(wine_spectrum(p)[2])
    return lambda x: (x * (scatter @ x) * weights).sum((1, 2))


def frames_from(xp, entries, p):
    """Frames around the leading axes, and the log volume at each, from their flat coordinates.

    The columns of a unit lower trapezoid are made orthonormal in turn. If the first j of them span
    the volume V_j, the volume of frames is 2^(p (p - 1) / 4) V_p^(p - 14) prod_(j < p) V_j^-2.
    """
    frame, log_span, log_volume = [], 0, p * (p - 1) / 4 * np.log(2)
    for j in range(p):
        own, entries = entries[:, : 12 - j], entries[:, 12 - j :]
        column = xp.asarray(np.eye(13)[j]) + own @ xp.asarray(np.eye(13)[j + 1 :])
        for earlier in frame:
            column = column - (column * earlier).sum(1)[:, None] * earlier
        length = xp.sqrt((column**2).sum(1))
        frame.append(column / length[:, None])
        log_span = log_span + xp.log(length)
        log_volume = log_volume - (2 if j < p - 1 else 14 - p) * log_span
    return xp.asarray(wine_spectrum(p)[1]) @ xp.stack(frame, 2), log_volume


def principal_axes(p):
    """Student's law proposes the coordinates of `frames_from`, and the signs are drawn evenly."""
    values, axes, weights = wine_spectrum(p)
    weights = np.r_[weights, np.zeros(13 - p)]
    pairs = [(j, i) for j in range(p) for i in range(j + 1, 13)]
    precisions = [2 * (weights[j] - weights[i]) * (values[j] - values[i]) for j, i in pairs]

    def observe(x):
        along = axes.T @ x
        signs = np.sign(along.diagonal(0, 1, 2))
        return columns(along[:, : p + 1] ** 2, signs, signs.prod(1))

    def weigh():
        rng = np.random.default_rng(0)
        proposal = stats.multivariate_t(shape=np.diag(1.1 / np.array(precisions)), df=30, seed=rng)
        entries = proposal.rvs(1_000_000)
        x, log_volume = frames_from(np, entries, p)
        logs = axes_density(np, p)(x) + log_volume - proposal.logpdf(entries) + p * np.log(2)
        return observe(x * rng.choice([-1, 1], size=(len(x), 1, p))), logs

    return by_weights(Stiefel(13, p), axes_density(torch, p), observe, weigh)


def wine_scale(n=8):
    return 60 * np.cov(wine()[:, :n].T)


def covariance_density(xp, scale, nu=69):
    scale = xp.asarray(scale)

    def log_density(x):
        trace = (xp.linalg.inv(x) * scale).sum((1, 2))
        return -((nu + len(scale) + 1) * xp.linalg.slogdet(x)[1] + trace) / 2

    return log_density


def inverse_wishart(n=8, nu=69):
    scale = wine_scale(n)
    law, upper = stats.invwishart(nu, scale), np.triu_indices(n)
    return Problem(
        SPDMatrices(n),
        {"log_density": covariance_density(torch, scale, nu)},
        lambda x: x[:, upper[0], upper[1]],
        lambda: Law.moments(law.mean()[upper], np.sqrt(law.var()[upper])),
        lambda: covariance_density(np, scale, nu)(scale[None])[0] - law.logpdf(scale),
    )


def four_peaks():
    """An even mixture of von Mises-Fisher laws on S^5."""
    kappas, means = np.array([15.0, 50, 150, 400]), unit_vectors(4, 6, 0)
    laws = [stats.vonmises_fisher(*pair, seed=0) for pair in zip(means, kappas, strict=True)]
    heights = torch.tensor([law.logpdf(law.mu) for law in laws]) - np.log(4)
    slopes = torch.tensor(kappas[:, None] * means)

    def observe(x):
        return columns(x, x @ means.T > 0.9)

    def weigh():
        return observe(np.vstack([law.rvs(400_000) for law in laws])), np.zeros(1_600_000)

    def log_density(x):
        return (x @ slopes.T + heights - torch.tensor(kappas)).logsumexp(1)

    return by_weights(Hypersphere(5), log_density, observe, weigh)


POSTERIORS = {
    "radon": lambda: varying_intercepts(*radon_data()),
    "counts": counts,
    **{f"{n} poses": partial(pose_loop, n) for n in (3, 7, 30)},
    "10 poses in space": partial(pose_loop, 10, 3),
    **{f"{p} axes": partial(principal_axes, p) for p in (2, 3)},
    "inverse Wishart": inverse_wishart,
    "four peaks": four_peaks,
}
