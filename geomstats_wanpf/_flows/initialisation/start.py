"""From points of the law at each node to a mixture of flows that is ready to be trained."""

import torch

from geomstats_wanpf._context.context import Context
from geomstats_wanpf._equation.grid import Grid
from geomstats_wanpf._flows.initialisation.continuation import GridContinuation, with_network
from geomstats_wanpf._flows.initialisation.selection import ComponentSelector
from geomstats_wanpf._flows.mixture import Mixture
from geomstats_wanpf._geometry.geometry import Geometry
from geomstats_wanpf._montecarlo.particles import Particles
from geomstats_wanpf._random import Random
from geomstats_wanpf._spline import Spline


def network_width(geometry: Geometry, context: Context) -> int:
    """The setting ``width``. On a curve there are no coupling layers, and it goes unused."""
    return context.training.width if geometry.dim > 1 else context.settings.width


def untrained_mixture(
    grid: Grid,
    samples: list[Particles],
    selector: ComponentSelector,
    context: Context,
    *,
    in_time: bool = False,
    growth: int = 1,
    gaussians: list[Mixture] | None = None,
) -> Mixture:
    """Gaussians that fit the samples, each with a network that starts as the identity.

    ``growth`` multiplies the setting ``n_components``. ``gaussians`` may hold those that were
    already fitted at each node.
    """
    wanted = context.training.n_components
    count = None if wanted is None else growth * wanted
    if len(samples) > 1:
        continuation = GridContinuation(grid, samples, selector, in_time, context.random)
        node, fit = continuation.root(count, gaussians)
        mixture = continuation.mixture(node, fit, network_width(fit.geometry, context))
        return mixture.within(selector.region)
    fit = gaussians[0] if gaussians else selector.best(samples[0])
    if count is not None:
        fit = selector.by_mode(fit, samples[0], count)
    mixture = with_network(fit, samples[0], network_width(fit.geometry, context), context.random)
    return mixture.within(selector.region)


def broad_mixture(
    geometry: Geometry, n_axes: int, random: Random, *, n_points: int = 4096
) -> Mixture:
    """Gaussians that spread over the space under all conditions. They call no user's function."""
    selector = ComponentSelector(geometry, torch.zeros_like, random)
    fit = selector.best(Particles.equally_weighted(geometry.seeds(n_points, random)))
    spline = Spline([1] * n_axes)
    tables = {"groups": fit.groups}
    for name in ("poses", "spreads", "roots"):
        tables[name] = getattr(fit, name).repeat_interleave(spline.size, 1)
    return Mixture(geometry, spline, tables, fit.spread, fit.turn, width=None, random=random)
