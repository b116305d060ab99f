"""The measure that docs/spaces.md gives each of Geomstats' spaces, in NumPy and SciPy alone.

Each entry maps a generator, a centre and a width to N flat points and their log weights. Weighted,
they follow the measure, at least within a few widths of the centre. A complex entry is two numbers.
"""

import numpy as np
from scipy import stats
from scipy.spatial.transform import Rotation

N = 400_000


def flat(*directions, inside=None, log_volume=None):
    """Lebesgue measure along the ``directions``, or along all of the coordinates."""

    def draw(numbers, centre, width):
        spanning = np.reshape(directions, (len(directions), -1)) if directions else None
        axes = np.eye(len(centre)) if spanning is None else np.linalg.qr(spanning.T)[0].T
        z = numbers.normal(size=(N, len(axes)))
        x = centre + 1.1 * width * z @ axes
        kept = np.full(N, True) if inside is None else inside(x)
        log_weights = np.where(kept, (z**2).sum(1) / 2, -np.inf)
        if log_volume is not None:
            log_weights[kept] += log_volume(x[kept])
        return x, log_weights

    return draw


def even(points):
    return lambda numbers, centre, width: (points(numbers).reshape(N, -1), np.zeros(N))


def product(*factors):
    """Each factor is a measure and its number of coordinates."""

    def draw(numbers, centre, width):
        centres = np.split(centre, np.cumsum([size for _, size in factors])[:-1])
        parts = [f(numbers, c, width) for (f, _), c in zip(factors, centres, strict=True)]
        return np.hstack([x for x, _ in parts]), sum(log_weights for _, log_weights in parts)

    return draw


def entries(shape, pairs, sign=0):
    """A unit matrix for each pair of indices, with ``sign`` in the mirrored entry."""
    matrices = np.zeros((len(pairs), *shape))
    for matrix, (i, j) in zip(matrices, pairs, strict=True):
        matrix[j, i] = sign
        matrix[i, j] = 1
    return matrices


def sphere(numbers, size=3):
    z = numbers.normal(size=(N, size))
    return z / np.linalg.norm(z, axis=1, keepdims=True)


def hemisphere(numbers, size=3):
    x = sphere(numbers, size)
    x[:, 0] = abs(x[:, 0])
    return x


def angles(numbers):
    return numbers.uniform(-np.pi, np.pi, N)


def planar_rotations(numbers):
    cos, sin = sphere(numbers, 2).T
    return np.column_stack([cos, -sin, sin, cos])


def planar_poses(numbers, centre, width):
    shifts, log_weights = flat()(numbers, centre[[2, 5]], width)
    x = np.tile(np.eye(3), (N, 1, 1))
    x[:, :2, :2] = planar_rotations(numbers).reshape(N, 2, 2)
    x[:, :2, 2] = shifts
    return x.reshape(N, 9), log_weights


def hyperboloid(numbers, centre, width):
    """Over the plane of the last two coordinates, the area is dy / x0."""
    y, log_weights = flat()(numbers, centre[1:], width)
    height = np.sqrt(1 + (y**2).sum(1))
    return np.column_stack([height, y]), log_weights - np.log(height)


def lines(numbers):
    x = sphere(numbers)
    return x[:, :, None] * x[:, None]


def pre_shapes(numbers):
    z = numbers.normal(size=(N, 3, 2))
    z -= z.mean(1, keepdims=True)
    return z / np.linalg.norm(z, axis=(1, 2), keepdims=True)


def spherical_angles(numbers):
    x, y, z = sphere(numbers).T
    return np.column_stack([np.arccos(z), np.arctan2(y, x) % (2 * np.pi)])


def unit_rows(numbers):
    """Lower triangular, with rows of unit length and a positive diagonal."""
    x = np.zeros((N, 3, 3))
    x[:, 0, 0] = 1
    x[:, 1, :2] = hemisphere(numbers, 2)[:, ::-1]
    x[:, 2] = hemisphere(numbers)[:, ::-1]
    return x


def is_positive(x):
    size = round(x.shape[1] ** 0.5)
    return np.linalg.eigvalsh(x.reshape(-1, size, size))[:, 0] > 0


def complex_matrices(x):
    size = round((x.shape[1] / 2) ** 0.5)
    return np.ascontiguousarray(x).view(complex).reshape(-1, size, size)


def contractions(numbers, centre, width):
    """Rows that are uniform in the unit ball, kept where the matrix's norm is below one."""
    size = round((len(centre) / 2) ** 0.5)
    x = np.hstack([sphere(numbers, 2 * size + 2)[:, 2:] for _ in range(size)])
    return x, np.where(np.linalg.norm(complex_matrices(x), 2, axis=(1, 2)) < 1, 0, -np.inf)


def outer_squares(numbers, centre, width):
    y, log_weights = flat()(numbers, np.zeros(3), 1.0)
    return (y[:, :, None] * y[:, None]).reshape(N, 9), log_weights


HERMITIAN = np.array([[1, 0, 0, 0], [0, 0, 0, 1], [0, 1, 1, 0], [0, 1j, -1j, 0]]).view(float)
POSITIVE_COMPLEX = flat([1, 0], inside=lambda x: x[:, 0] > 0)
BELOW = [(1, 0), (2, 0), (2, 1)]
LOWER = [(0, 0), (1, 0), (1, 1)]
ROTATION_VECTORS = even(lambda numbers: Rotation.random(N, numbers).as_rotvec())
HOLLOW = entries((3, 3), BELOW, 1)

MEASURES = {
    "ComplexMatrices": flat(),
    "ComplexPoincareDisk": contractions,
    "GraphSpace": flat(),
    "HPDMatrices": flat(
        *HERMITIAN, inside=lambda x: np.linalg.eigvalsh(complex_matrices(x))[:, 0] > 0
    ),
    "Hermitian": flat(),
    "HermitianMatrices": flat(*HERMITIAN),
    "KleinBottle": even(lambda numbers: numbers.random((N, 2))),
    "ProductHPDMatricesAndSiegelDisks": product((POSITIVE_COMPLEX, 2), (contractions, 2)),
    "ProductPositiveRealsAndComplexPoincareDisks": product(
        (POSITIVE_COMPLEX, 2), (contractions, 2)
    ),
    "RankKPSDMatrices": outer_squares,
    "Siegel": contractions,
    "DiscreteCurvesStartingAtOrigin": flat(),
    "DiscreteSurfaces": flat(),
    "Euclidean": flat(),
    "FullRankCorrelationMatrices": flat(*HOLLOW, inside=is_positive),
    "FullRankMatrices": flat(),
    "GeneralLinear": flat(inside=lambda x: x[:, 0] * x[:, 3] > x[:, 1] * x[:, 2]),
    "Grassmannian": even(lines),
    "HeisenbergVectors": flat(),
    "Hyperboloid": hyperboloid,
    "Hypersphere": even(spherical_angles),
    "Landmarks": flat(),
    "LowerTriangularMatrices": flat(*entries((2, 2), LOWER)),
    "Matrices": flat(),
    "Minkowski": flat(),
    "NFoldManifold": product((even(sphere), 3), (even(sphere), 3)),
    "NullRowSumsSymmetricMatrices": flat(*(m - np.diag(m.sum(1)) for m in HOLLOW)),
    "OpenHemisphere": even(hemisphere),
    "OpenHemispheresProduct": product(
        (even(lambda numbers: hemisphere(numbers, 2)), 2), (even(hemisphere), 3)
    ),
    "PLTUnitDiagMatrices": flat(*entries((3, 3), BELOW)),
    "PoincareBall": flat(
        inside=lambda x: (x**2).sum(1) < 1, log_volume=lambda x: -2 * np.log1p(-(x**2).sum(1))
    ),
    "PoincareHalfSpace": flat(
        inside=lambda x: x[:, 1] > 0, log_volume=lambda x: -2 * np.log(x[:, 1])
    ),
    "PoincarePolydisk": product((hyperboloid, 3), (hyperboloid, 3)),
    "PositiveLowerTriangularMatrices": flat(
        *entries((2, 2), LOWER), inside=lambda x: (x[:, [0, 3]] > 0).all(1)
    ),
    "PositiveReals": flat(inside=lambda x: x[:, 0] > 0),
    "PreShapeSpace": even(pre_shapes),
    "ProductManifold": product((flat(), 1), (even(sphere), 3)),
    "SPDMatrices": flat(*entries((2, 2), LOWER, 1), inside=is_positive),
    "SkewSymmetricMatrices": flat(*entries((3, 3), BELOW, -1)),
    "SpecialEuclideanMatricesLieAlgebra": flat(
        *entries((3, 3), [(1, 0)], -1), *entries((3, 3), [(0, 2), (1, 2)])
    ),
    "SquareMatrices": flat(),
    "Stiefel": even(lambda numbers: stats.special_ortho_group(3).rvs(N, numbers)[..., :2]),
    "StrictlyLowerTriangularMatrices": flat(*entries((3, 3), BELOW)),
    "SymmetricHollowMatrices": flat(*HOLLOW),
    "SymmetricMatrices": flat(*entries((2, 2), LOWER, 1)),
    "UnitNormedRowsPLTMatrices": even(unit_rows),
    "_SpecialEuclidean2Vectors": product((even(angles), 1), (flat(), 2)),
    "_SpecialEuclidean3Vectors": product((ROTATION_VECTORS, 3), (flat(), 3)),
    "_SpecialEuclideanMatrices": planar_poses,
    "_SpecialOrthogonal2Vectors": even(angles),
    "_SpecialOrthogonal3Vectors": ROTATION_VECTORS,
    "_SpecialOrthogonalMatrices": even(planar_rotations),
}
