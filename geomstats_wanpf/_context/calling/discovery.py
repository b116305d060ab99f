"""Finding, by trial calls, how a function wants to be called."""

import warnings
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from geomstats_wanpf._calculus import for_rows
from geomstats_wanpf._context.budget import Budget, BudgetSpent
from geomstats_wanpf._context.calling.call import Call, ComplexResult, WrongShape
from geomstats_wanpf._context.calling.failures import error_of, with_note, with_point
from geomstats_wanpf._context.calling.signatures import TIME

_WITH_GRAD = [(dialect, True) for dialect in ("float64", "promoted", "float32", "host")]
_WITHOUT_GRAD = [
    (dialect, False) for dialect in ("numpy", "float64", "promoted", "float32", "host")
]
#: For each layout, its dialects, best first. In a loop NumPy is many times quicker than torch.
_WAYS = {
    "batch": _WITH_GRAD + _WITHOUT_GRAD,
    "vmap": _WITH_GRAD,
    "loop": _WITHOUT_GRAD[:1] + _WITH_GRAD + _WITHOUT_GRAD[1:],
}


class _Mixing(ValueError):
    """A function's value at a point depends on the other points of the batch."""

    pass


def _candidates(plain: Call, device: torch.device) -> Iterator[Call]:
    """Yield every way to call a function, the quickest first."""
    is_on_host = device == torch.device("cpu")
    for layout in _WAYS if plain.takes_points else ("batch",):
        for scalars in (False, True) if plain.signature.names else (False,):
            for dialect, with_grad in _WAYS[layout]:
                if not (is_on_host and dialect == "host"):
                    yield replace(
                        plain, dialect=dialect, with_grad=with_grad, layout=layout, scalars=scalars
                    )


class _Trials:
    """Trial calls of one function, on fixed points and conditions."""

    #: A way that fails mostly does so at once, so it is tried on this many points first.
    n_first: int = 5
    #: A way that fails at each of this many points is taken to fail at all of them.
    n_probes: int = 12
    #: A function that takes conditions as numbers is tried with at most this many distinct rows.
    max_groups: int = 7
    #: Each such row is shared by at least this many points, where there are enough.
    min_group_size: int = 4
    #: Two results agree within this relative error, which is about that of single precision.
    rounding: float = 1e-5
    #: They may also differ by this share of their variation from point to point.
    variation_share: float = 1e-3
    #: A function that gets the time in a steady problem must give the same at these times.
    other_times: tuple[float, ...] = (0.7319, 41.27)

    def __init__(self, x: Tensor, conditions: Tensor, budget: Budget) -> None:
        self._x = x
        self._conditions = conditions
        self._budget = budget

    def _agree(self, a: Tensor, b: Tensor) -> bool:
        finite = a[a.isfinite()]
        # A median, since a stand-in for zero density must not set the scale.
        sizes = (finite - finite.median()).abs() if len(finite) else finite
        slack = self.variation_share * float(sizes[sizes > 0].median()) if sizes.any() else 1e-12
        return bool(torch.isclose(a, b, rtol=self.rounding, atol=slack, equal_nan=True).all())

    def run(self, call: Call, rows: slice | Tensor = slice(None)) -> Tensor:
        """Evaluate the function in one way, at some of the trial points."""
        x = self._x[rows]
        at = for_rows(self._conditions, rows)
        if call.scalars:  # Points must share conditions, or every batch would hold one point.
            n_full_groups = len(self._x) // self.min_group_size
            n_groups = max(1, min(self.max_groups, n_full_groups, len(self._conditions)))
            at = self._conditions[torch.arange(len(self._x))[rows] % n_groups]
        self._budget.spend(len(x))
        with warnings.catch_warnings(), torch.set_grad_enabled(call.with_grad):
            warnings.simplefilter("ignore")
            x = x.clone().requires_grad_(call.with_grad)
            at = at.clone().requires_grad_(call.with_grad)
            return call(x, at).detach()

    def verified(self, call: Call) -> tuple[Call, Tensor]:
        """Return the call, completed by what the trials show, and its values; or raise.

        Batches of several sizes must agree, so that no shape can match by coincidence.
        """
        call = replace(call, result_shape=tuple(self.run(call, slice(self.n_first)).shape[1:]))
        values = self.run(call)
        half = len(self._x) // 2
        if call.layout != "batch" or not half:
            return call, values
        try:
            alone = self._agree(values[:1], self.run(call, slice(1)))
        except BudgetSpent:
            raise
        except Exception:
            alone = False
        call = replace(call, pads=half > 1 and not alone)
        halves = torch.cat([self.run(call, slice(half)), self.run(call, slice(half, None))])
        if not self._agree(values, halves):
            raise _Mixing(
                f"{call.role} mixes the rows of its batch, or is random: the value at a point "
                "changed with the points beside it. Give each reduction an axis, as in "
                "np.linalg.norm(x, axis=-1), and put a torch module in eval() mode. To pass a "
                "function f of one point, write lambda batch: [f(x) for x in batch]."
            )
        return call, values

    def reduces_the_batch(self, call: Call) -> bool:
        """Whether it sums over the first axis, as ``x.mean(0)`` does.

        That would also run on one point, but would then mean something else.
        """
        first = torch.arange(min(self.n_first, len(self._x)))
        results = []
        for rows in (first, first.roll(1), first[1:]):
            try:
                self.run(call, rows)
            except WrongShape as error:
                results.append(error.result)
        if len(results) < 3:
            return False
        whole, turned, fewer = results
        if whole is None or turned is None or fewer is None or not whole.ndim:
            return False
        # A sum over the batch ignores the order of the points, but not the loss of one.
        return (
            whole.shape == fewer.shape
            and self._agree(whole, turned)
            and not self._agree(whole, fewer)
        )

    def require_value_everywhere(self, call: Call) -> None:
        """If this way of calling works at some points but not at all, raise with such a point."""

        def run_twice(row: Tensor) -> Tensor:
            return self.run(call, row.repeat(2))

        rows = torch.arange(len(self._x))[:, None]
        if all(error_of(run_twice, row) for row in rows[: self.n_probes]):
            return
        for row in rows:
            error = error_of(run_twice, row)
            if error is not None:
                raise with_point(error, call.role, self._x[int(row)])

    def require_steady(self, call: Call, values: Tensor) -> None:
        """Refuse a function that depends on the time, in a problem that has none."""
        if call.signature.time_first and TIME not in call.names:
            for clock in self.other_times:
                if not self._agree(values, self.run(replace(call, clock=clock))):
                    raise ValueError(
                        f"{call.role} depends on its first argument, the time, which this problem "
                        "does not have. Use TransientWANPFSampler."
                    )


def discover(plain: Call, x: Tensor, conditions: Tensor, budget: Budget) -> Call:
    """Return the best way to call a function on points (B, *shape). If none works, say why."""
    trials = _Trials(x, conditions, budget)
    errors: dict[tuple[str, str], Exception] = {}
    for candidate in _candidates(plain, x.device):
        try:
            call, values = trials.verified(candidate)
        except (BudgetSpent, _Mixing):
            raise
        except Exception as error:  # Foreign code can fail in any way.
            if (
                isinstance(error, ComplexResult)
                and plain.complex_points
                and plain.result_shape is None
            ):
                return discover(replace(plain, complex_result=True), x, conditions, budget)
            first_misfit = not any(isinstance(other, WrongShape) for other in errors.values())
            in_batch = isinstance(error, WrongShape) and candidate.layout == "batch"
            if in_batch and first_misfit and trials.reduces_the_batch(candidate):
                raise
            errors.setdefault((candidate.layout, candidate.dialect), error)
        else:
            trials.require_steady(call, values)
            return call
    if any(isinstance(e, TypeError) and "keyword argument" in str(e) for e in errors.values()):
        # A wrapper took any keyword, and passed the time on to a function that has none.
        keywords = tuple(name for name in plain.signature.keywords if name != TIME)
        if keywords != plain.signature.keywords:
            timeless = replace(plain, signature=replace(plain.signature, keywords=keywords))
            return discover(timeless, x, conditions, budget)
    for candidate in _candidates(plain, x.device):
        if plain.takes_points and not candidate.with_grad:
            trials.require_value_everywhere(candidate)
    in_batches = [error for (layout, _), error in errors.items() if layout == "batch"]
    first = next((error for error in in_batches if isinstance(error, WrongShape)), in_batches[0])
    if plain.takes_points:
        with_note(
            first,
            f"{plain.role} takes a batch of points, shaped (batch, *space.shape), or one point. "
            f"With NumPy arrays, a batch gave {errors['batch', 'numpy']!r}, and one point gave "
            f"{errors['loop', 'numpy']!r}.",
        )
    raise first
