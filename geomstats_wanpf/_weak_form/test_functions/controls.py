"""Control variates from the generator of the process.

Under a steady law every L f has mean zero. So an observable g has the same mean as g - c . L f, for
any coefficients c, and the c of least squares leaves the least variance. This is the zero-variance
principle of Assaraf and Caffarel (1999).
"""

import torch
from torch import Tensor

from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._random import Random
from geomstats_wanpf._weak_form.test_functions.basis import Basis
from geomstats_wanpf._weak_form.test_functions.ridges import Polynomials


def regression(features: Tensor, values: Tensor, ridge: float) -> Tensor:
    """Return the coefficients (K, J) of a ridge regression of values (n, J) on features (n, K).

    There is an intercept, and the ``ridge`` is a share of each feature's variance.
    """
    features = features - features.mean(0)
    values = values - values.mean(0)
    covariance = (features.T @ features).double()
    variances = covariance.diagonal()
    padding = ridge * variances + 1e-14 * variances.max() + 1e-300
    cross = (features.T @ values.to(features)).double()
    return torch.linalg.solve(covariance + torch.diag(padding), cross)


class Controls:
    """The L f of new test functions, fitted to an observable's ``values`` at points ``x``.

    Draws that are shared exactly among ``strata`` need no control of what differs between them, so
    each stratum has its own intercept.
    """

    n_test_functions: int = 128
    #: The points that scale the test functions.
    n_scaling: int = 8192
    #: The points at which they are evaluated at a time.
    chunk_points: int = 2048
    ridge: float = 1e-7
    #: Combinations of the standardised controls with less variance than this are rounding error.
    least_variance: float = 1e-4

    def __init__(
        self,
        equation: Equation,
        at: Tensor,
        x: Tensor,
        values: Tensor,
        strata: Tensor,
        random: Random,
    ) -> None:
        self._equation = equation
        self._basis = Basis.around(
            equation,
            [x[: self.n_scaling]],
            at,
            random,
            count=self.n_test_functions,
            dtype=torch.float64,
        )
        features = torch.cat([self.features(piece, at) for piece in x.split(self.chunk_points)])
        indicators = torch.nn.functional.one_hot(strata).to(features)
        coefficients = regression(torch.cat([indicators, features], 1), values, self.ridge)
        #: (K, J): the coefficients c of the controls.
        self.slopes = coefficients[indicators.shape[1] :]
        #: (J,): the variance that is left at ``x``.
        self.unexplained = (values - features @ self.slopes).var(0)
        #: Maps the controls to uncorrelated combinations with unit variance.
        self.whitener = self._whitener_of(features)

    def _whitener_of(self, features: Tensor) -> Tensor:
        deviations = features.std(0)
        scale = 1 / deviations.clamp(min=1e-9 * float(deviations.max()))
        variances, vectors = torch.linalg.eigh((features * scale).T.cov())
        is_kept = variances > self.least_variance
        return scale[:, None] * vectors[:, is_kept] / variances[is_kept].sqrt()

    def features(self, x: Tensor, at: Tensor) -> Tensor:
        """Return L f (n, K) at points (n, N), under the conditions ``at`` (1, C)."""
        _, generated = self._basis(self._equation.operator(x[None], at))
        return generated[0]


def unexplained_share(
    equation: Equation,
    at: Tensor,
    x: Tensor,
    random: Random,
    *,
    n_test_functions: int = 64,
    ridge: float = 3e-4,
    edge_share: float = 0.1,
) -> float:
    """The greatest share of a polynomial's variance that controls leave, at draws of a steady law.

    It is large where the process relaxes slowly, and there more reference particles are needed.
    The L f of ``n_test_functions`` are fitted to half of the draws with this ``ridge``, and judged
    on the other half. They miss the shape of a law at a boundary, which counts as ``edge_share``.
    """
    if not equation.has_weak_form:
        return 1.0
    basis = Basis.around(equation, [x], at, random, count=n_test_functions)
    _, generated = basis(equation.operator(x[None], at))
    polynomials, _ = Polynomials.of(basis.frame)(x[None], None)
    controls = generated[0].double()
    values = polynomials[0].double()
    slopes = regression(controls[::2], values[::2], ridge)
    held_out = (values - controls @ slopes)[1::2]
    share = float((held_out.var(0) / (values.var(0) + 1e-12)).max())
    return max(share, edge_share * equation.boundary.revises_steps)
