"""When a fit of a mixture is tried a second time, and how much larger."""

from dataclasses import dataclass

from geomstats_wanpf._context.context import Context
from geomstats_wanpf._solvers.diagnostics.report import Report


@dataclass(frozen=True)
class Retry:
    """A second attempt has more components, and more points to find and check the law with."""

    #: Multiplies the components.
    growth: int = 3
    #: Multiplies the setting ``pilot_effort``.
    effort: float = 2
    #: A second attempt would fail as well past this error, ...
    hopeless_error: float = 0.5
    #: ... or below this effective share of the importance weights.
    hopeless_share: float = 0.05

    def could_help(self, report: Report, context: Context, *, was_resumed: bool) -> bool:
        """No error is hopeless for a flow that was resumed: a new one starts nearer to the law."""
        share = 1.0 if report.effective_share is None else report.effective_share
        is_near = report.error < self.hopeless_error and share > self.hopeless_share
        return (is_near or was_resumed) and self.is_affordable(context)

    def could_repair(self, report: Report, context: Context) -> bool:
        """Adding what a fit has missed helps only if it follows the rest of the law."""
        return (report.effective_share or 0.0) > self.hopeless_share and self.is_affordable(context)

    def is_affordable(self, context: Context) -> bool:
        budget = context.budget
        return budget.left > self.effort * budget.n_evaluations and context.steps_left > 0
