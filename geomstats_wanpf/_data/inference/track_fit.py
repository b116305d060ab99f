"""Fitting tracks: the instruments and the length of the steps follow the estimate."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from geomstats_wanpf._data.inference.forecasts import fastest_rate
from geomstats_wanpf._data.inference.identification import Unseen
from geomstats_wanpf._data.inference.inference import Inference
from geomstats_wanpf._data.inference.solving import MomentSolver, first_steps
from geomstats_wanpf._data.inference.tracks import TrackMoments
from geomstats_wanpf._data.inference.transitions import Transitions
from geomstats_wanpf._data.inference.unknowns import Unknowns
from geomstats_wanpf._equation.equation import Equation


class TrackFit:
    #: The first rounds use this many transitions, or this many for each unknown.
    n_first: int = 500
    first_per_unknown: int = 10
    #: Their most number, and the steps of the solver in each.
    max_rounds: int = 12
    steps_per_round: int = 3
    #: They end when one has moved each unknown by about this many standard errors or less.
    settled_distance: float = 1.0
    #: The bias that the steps may leave, in standard errors, and how often they may be halved.
    max_bias: float = 0.15
    max_halvings: int = 5
    #: The first steps last this many of the equation's shortest time scales.
    first_step: float = 0.7
    #: A transition that needs more steps than this is taken as a break in its track.
    max_steps: int = 256

    def __init__(
        self, equation: Equation, transitions: Transitions, unknowns: Unknowns, seed: int
    ) -> None:
        self._equation = equation
        self._transitions = transitions
        self._unknowns = unknowns
        self._seed = seed
        names = set(equation.noise.sigma.declared)
        names.update(name for own in equation.noise.functions for name in own.call.signature.names)
        self._in_noise = torch.tensor([name in names for name in unknowns.owners])
        #: Small moves of the unknowns, as the last solver had them.
        self._moves = first_steps(unknowns.guess, TrackMoments.relative_step)
        self.step = math.inf
        #: The estimated bias from the steps, in standard errors.
        self.bias = math.inf

    def moments(self, transitions: Transitions, theta: Tensor) -> TrackMoments:
        """Those of the transitions that are not too long for the present `step`."""
        limit = max(self.max_steps * self.step, float(transitions.gaps.median()))
        return TrackMoments(
            self._equation,
            transitions[transitions.gaps <= limit],
            theta,
            self._moves,
            step=max(self.step, limit / self.max_steps),
            seed=self._seed,
            in_noise=self._in_noise,
        )

    def _choose_step(self, theta: Tensor) -> None:
        rate = fastest_rate(self._equation, theta, self._transitions)
        self.step = min(
            self.first_step / max(rate, 1e-300), float(self._transitions.gaps.max()) / 2
        )

    def _solver(self, transitions: Transitions, theta: Tensor) -> MomentSolver:
        return MomentSolver(self.moments(transitions, theta), theta, self._moves)

    def _rough_estimate(self) -> Tensor:
        theta = self._unknowns.guess
        count = max(self.n_first, self.first_per_unknown * len(theta))
        few = self._transitions[:: max(1, len(self._transitions) // count)]
        for _ in range(self.max_rounds):
            self._choose_step(theta)
            solver = self._solver(few, theta)
            solver.solve(0, self.steps_per_round)
            distance = solver.distance_from(theta, 0)
            theta = solver.theta
            self._moves = solver.steps
            if distance < self.settled_distance * math.sqrt(len(theta)):
                break
        return theta

    def run(self) -> tuple[Inference, Unseen]:
        theta = self._rough_estimate()
        self._choose_step(theta)
        n_left = self.max_halvings
        while True:
            inference = Inference(self._solver(self._transitions, theta), self._unknowns)
            inference.come_near()
            unseen = inference.run()
            theta = inference.solver.theta
            self.bias = self._step_bias(inference)
            if self.bias <= self.max_bias or not (n_left and inference.has_settled):
                return inference, unseen
            # The bias falls as the square of the step.
            n_halvings = min(n_left, math.ceil(math.log(self.bias / self.max_bias, 4)))
            n_left -= n_halvings
            self.step /= 2**n_halvings

    def _step_bias(self, inference: Inference) -> float:
        """The largest over the unknowns, by Richardson's rule from steps of half the length."""
        solver = inference.solver
        model = solver.linearised(inference.level)
        assert isinstance(solver.moments, TrackMoments)
        change = solver.moments.halved().rows(solver.theta).sum(0) @ model.weights - model.residual
        shifts = model.axes @ (change @ model.a) / model.axes.norm(dim=1)
        return 1 / (1 - 2**-self._equation.weak_order) * float(shifts.nan_to_num().abs().max())
