"""Every manifold class of Geomstats works, or is refused for a reason. The docs agree."""

import importlib.util
import inspect
import pkgutil
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from geomstats.geometry.euclidean import Euclidean
from scipy import special

from geomstats_wanpf import UnsupportedSpaceError, load, simulate
from geomstats_wanpf._complex import parts_of
from geomstats_wanpf._geometry.methods import random_points
from geomstats_wanpf._geometry.reading import metric_for
from geomstats_wanpf._random import Random
from geomstats_wanpf._solvers.emulation.training import EmulatorTrainer

from .helpers import S2, quick_fit, sampler_for
from .measures import MEASURES

ROOTS = {"Manifold", "ComplexManifold", "PointSet"}
#: Parents, templates and mix-ins, which nobody builds.
NOT_SPACES = {
    "ComplexMatrixVectorSpace",
    "ComplexVectorSpace",
    "DiffeomorphicManifold",
    "MyManifold",
    "_Hypersphere",
    "_SpecialEuclideanVectors",
    "_SpecialOrthogonalVectors",
}
WORKS = {
    "ComplexMatrices": (1, 2),
    "ComplexPoincareDisk": (),
    "DiscreteCurvesStartingAtOrigin": (2, 3),
    "DiscreteSurfaces": (np.array([[0, 1, 2]]),),
    "Euclidean": (2,),
    "FullRankCorrelationMatrices": (3,),
    "FullRankMatrices": (3, 2),
    "GeneralLinear": (2, True),
    "GraphSpace": (2,),
    "Grassmannian": (3, 1),
    "HPDMatrices": (2,),
    "HeisenbergVectors": (),
    "Hermitian": (2,),
    "HermitianMatrices": (2,),
    "Hyperboloid": (2,),
    "Hypersphere": (2, True),
    "KleinBottle": (),
    "Landmarks": (Euclidean(2), 2),
    "LowerTriangularMatrices": (2,),
    "Matrices": (1, 2),
    "Minkowski": (2,),
    "NFoldManifold": (S2, 2),
    "NullRowSumsSymmetricMatrices": (3,),
    "OpenHemisphere": (2,),
    "OpenHemispheresProduct": (3,),
    "PLTUnitDiagMatrices": (3,),
    "PoincareBall": (2,),
    "PoincareHalfSpace": (2,),
    "PoincarePolydisk": (2,),
    "PositiveLowerTriangularMatrices": (2,),
    "PositiveReals": (),
    "PreShapeSpace": (3, 2),
    "ProductHPDMatricesAndSiegelDisks": (2, 1),
    "ProductManifold": ([Euclidean(1), S2],),
    "ProductPositiveRealsAndComplexPoincareDisks": (2,),
    "RankKPSDMatrices": (3, 1),
    "SPDMatrices": (2,),
    "Siegel": (2,),
    "SkewSymmetricMatrices": (3,),
    "SpecialEuclideanMatricesLieAlgebra": (2,),
    "SquareMatrices": (2,),
    "Stiefel": (3, 2),
    "StrictlyLowerTriangularMatrices": (3,),
    "SymmetricHollowMatrices": (3,),
    "SymmetricMatrices": (2,),
    "UnitNormedRowsPLTMatrices": (3,),
    "_SpecialEuclidean2Vectors": (),
    "_SpecialEuclidean3Vectors": (),
    "_SpecialEuclideanMatrices": (2,),
    "_SpecialOrthogonal2Vectors": (),
    "_SpecialOrthogonal3Vectors": (),
    "_SpecialOrthogonalMatrices": (2,),
}
REFUSED = {
    "HilbertSphere": ((np.linspace(0, 1, 5),), "infinite"),
    "Spider": ((3,), "stratified"),
    "TangentBundle": ((S2,), "no embedding"),
    "TreeSpace": ((4,), "stratified"),
    "WaldSpace": ((3,), "stratified"),
}


def geometry_modules():
    """After 2.8, the stratified spaces are in a package of their own."""
    for name in ("geomstats.geometry", "geomstats.metric_geometry"):
        if importlib.util.find_spec(name):
            yield from pkgutil.walk_packages(importlib.import_module(name).__path__, f"{name}.")


def manifold_classes():
    found = {}
    for listed in geometry_modules():
        for name, kind in inspect.getmembers(importlib.import_module(listed.name), inspect.isclass):
            is_space = kind.__module__ == listed.name and ROOTS & {k.__name__ for k in kind.__mro__}
            if is_space and not inspect.isabstract(kind) and name not in NOT_SPACES:
                found[name] = kind
    return found


CLASSES = manifold_classes()


def test_every_class_has_one_outcome_and_the_docs_give_it():
    assert sorted(CLASSES) == sorted([*WORKS, *REFUSED])
    page = (Path(__file__).parents[1] / "docs/spaces.md").read_text(encoding="utf-8")
    outcomes = {}
    for row in re.findall(r"^\| (`.*?) \| (.*) \|$", page, re.MULTILINE):
        for name in re.findall(r"`(\w+)`", row[0]):
            outcomes[name] = row[1].startswith("refused")
    for name in CLASSES:
        public = re.sub(r"^_(Special[A-Z][a-z]+).*", r"\1", name)
        assert outcomes[public] == (name in REFUSED), name


@pytest.mark.parametrize("name", REFUSED)
def test_refused(name):
    arguments, reason = REFUSED[name]
    with pytest.raises(UnsupportedSpaceError, match=reason) as caught:
        quick_fit(CLASSES[name](*arguments))
    assert name in str(caught.value)


@pytest.mark.parametrize("name", WORKS)
def test_a_subclass_that_changes_nothing_is_read_as_its_parent(name):
    parent = CLASSES[name]

    def belongs(self, *arguments, **keywords):
        return parent(*WORKS[name]).belongs(*arguments, **keywords)

    own, plain = (
        metric_for(kind(*WORKS[name]), own=False, for_paths=False).geometry
        for kind in (type(f"Own{name}", (parent,), {"belongs": belongs}), parent)
    )
    x = plain.seeds(5, Random(0))
    assert own.has_boundary == plain.has_boundary
    assert torch.allclose(own.outward(x), plain.outward(x))
    assert torch.allclose(own.log_measure(x), plain.log_measure(x))


#: Hyperbolic area is infinite at these edges, so a law must vanish there.
EDGES = {
    "PoincareBall": lambda x: 4 * (1 - (x**2).sum(1)).clamp(min=0).log(),
    "PoincareHalfSpace": lambda x: 4 * x[:, 1].clamp(min=0).log(),
}


@pytest.mark.parametrize("name", WORKS)
def test_works(name, tmp_path, monkeypatch):
    """A default fit of a law so wide that its moments show the measure, and any boundary."""
    # An emulator's accuracy is tested elsewhere.
    for setting, value in {"max_rounds": 1, "n_steps": 5, "n_checking": (64, 64)}.items():
        monkeypatch.setattr(EmulatorTrainer, setting, value)
    space, width = CLASSES[name](*WORKS[name]), 0.7
    points = random_points(space, 16)
    centre = points[(points - points.mean(0)).norm(dim=1).argmin()]

    def log_density(x):
        edge = EDGES[name](x) if name in EDGES else 0
        return edge - (parts_of(x.flatten(1)) - centre).square().sum(1) / (2 * width**2)

    def observe(x):
        deviations = x.reshape(len(x), -1).view(float) - centre.numpy()
        return np.column_stack([deviations, (deviations**2).sum(1)])

    reference, log_weights = MEASURES[name](np.random.default_rng(0), centre.numpy(), width)
    weights = special.softmax(log_weights + log_density(torch.tensor(reference)).numpy())
    mean = weights @ observe(reference)
    deviation = np.sqrt(weights @ (observe(reference) - mean) ** 2)
    sampler = sampler_for(space, log_density=log_density).fit()
    x = sampler.sample(20_000, random_state=0)
    assert (abs(observe(x).mean(0) - mean) < 0.035 * deviation + 1e-9).all()

    x = sampler.sample(200, exact=True, random_state=0)
    start = centre.numpy().view(x.dtype).reshape(space.shape)
    paths = simulate(space, initial=start, times=0.02, n_paths=20, random_state=0)[:, 0]
    if name != "Hypersphere":  # Geomstats' intrinsic sphere refuses its own points.
        assert np.all(space.belongs(x)) and np.all(space.belongs(paths))
    sampler.save(tmp_path / "law")
    try:
        again = load(tmp_path / "law", log_density=log_density)
    except ValueError:
        again = load(tmp_path / "law", space, log_density=log_density)
    assert np.array_equal(x, again.sample(200, exact=True, random_state=0))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        bare = load(tmp_path / "law", space).sample(20, random_state=0)
    assert name == "Hypersphere" or np.all(space.belongs(bare))
