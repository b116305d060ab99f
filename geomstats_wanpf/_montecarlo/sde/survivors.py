"""The law of the paths that have not been absorbed, by Fleming and Viot's particles."""

from collections.abc import Sequence

from torch import Tensor

from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._equation.noise.noise import Increments
from geomstats_wanpf._montecarlo.sde.schedule import Run
from geomstats_wanpf._montecarlo.sde.stopped_paths import in_pieces
from geomstats_wanpf._montecarlo.sde.stopping import StoppedSteps
from geomstats_wanpf._random import Random


def surviving_paths(
    equation: Equation, legs: Sequence[Sequence[Run]], x: Tensor, conditions: Tensor, random: Random
) -> Tensor:
    """The survivors (legs, n, N) after each leg.

    A path that ends goes on from the place of another, so there are always n of them.
    """
    steps = StoppedSteps(equation)
    points = x.new_empty(len(legs), *x.shape)
    for index, runs in enumerate(legs):
        for run in in_pieces(runs):
            leg = steps.follow(x, conditions, run, Increments(random))
            if not leg.survival.any():
                raise ValueError(
                    f"No path survives until t = {run.stop:.3g}, so the survivors have no law "
                    "there. Lower end_time, or use FirstPassage for the law of their ends."
                )
            ended = (random.uniform(len(x)) >= leg.survival).nonzero()[:, 0]
            x = leg.x
            if len(ended):
                x = x.index_put((ended,), x[random.resample(leg.survival, len(ended))])
        points[index] = x
    return points
