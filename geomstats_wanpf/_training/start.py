"""From points of the law at each node to a generator that is ready to be trained."""

from .._generators.mixture import Mixture
from .._grid import Grid
from .._random import Random
from .._start.following import Follower, with_network
from .._start.sample import Sample
from .._start.selection import Selector
from .settings import Training

#: A second attempt has this many times the components.
GROWTH = 3


def started(
    grid: Grid,
    samples: list[Sample],
    selector: Selector,
    timed: bool,
    training: Training,
    growth: int,
    random: Random,
    fits: list[Mixture] | None = None,
) -> Mixture:
    """``fits`` may hold Gaussians that were already fitted at each node."""
    count = training.n_components and growth * training.n_components
    if len(samples) > 1:
        follower = Follower(grid, samples, timed, random)
        return follower.generator(*follower.root(selector, count, fits), training.width)
    fit = fits[0] if fits else selector.best(samples[0])
    fit = fit if count is None else selector.by_mode(fit, samples[0], count)
    return with_network(fit, samples[0], training.width, random)
