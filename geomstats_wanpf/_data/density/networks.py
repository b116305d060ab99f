"""Training the normalizing flows of a mixture on points, by penalised maximum likelihood."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from geomstats_wanpf._data.density.pairs import Pairs
from geomstats_wanpf._flows.mixture import Mixture
from geomstats_wanpf._flows.orbits import Group
from geomstats_wanpf._montecarlo.particles import Particles
from geomstats_wanpf._random import Random


@dataclass
class NetworkFitter:
    """Gives Gaussians a network each, and finds the mode of the posterior of its weights.

    Their prior is normal around the identity map. Unless the flows are ``coupled``, only the
    layers that reshape each coordinate or block are trained. Those have far fewer weights.
    """

    group: Group
    coupled: bool

    #: The hidden units of a coupling layer.
    width: ClassVar[int] = 24
    #: The prior deviation of the weights of the reshaping layers, by name, and of all the others.
    reshaping: ClassVar[dict[str, float]] = {
        "logit": 0.5,
        "radial": 0.5,
        "bend": 0.3,
        "affine": 0.5,
    }
    coupling_deviation: ClassVar[float] = 0.15
    #: The iterations of L-BFGS.
    n_iterations: ClassVar[int] = 25
    #: The pairs that each point is shared among. They are the likeliest of four times as many.
    n_pairs: ClassVar[int] = 3

    def _deviations(self, flow: Mixture) -> Tensor:
        other = self.coupling_deviation if self.coupled else 0.0
        by_head = [[self.reshaping.get(head.name, other)] * head.size for head in flow.heads]
        return flow.trained.new_tensor(sum(by_head, []))

    def fit(self, gaussians: Mixture, sample: Particles) -> Mixture:
        # Every fit gets the same hidden units, so that several can be joined into one mixture.
        flow = gaussians.with_network(self.width, Random(0, sample.x.device))
        flow.provisional = True
        pairs = Pairs.likeliest(gaussians, self.group(sample.x), 4 * self.n_pairs)
        terms, best = pairs.log_terms(gaussians).topk(min(self.n_pairs, pairs.image.shape[1]), 1)
        pairs = pairs[best]
        is_reached = terms[:, 0].isfinite()
        n = sample.effective_size
        deviations = self._deviations(flow)
        # In these units the Hessian is about the same for heavy components as for light ones.
        units = (gaussians.roots[..., None].square().float() + 1 / (n * deviations**2)).rsqrt()
        precisions = (1 / deviations**2).nan_to_num(posinf=0.0)
        scaled = torch.zeros_like(flow.trained, requires_grad=True)
        optimiser = torch.optim.LBFGS(
            [scaled],
            max_iter=self.n_iterations,
            line_search_fn="strong_wolfe",
            tolerance_change=0.05 / n,
        )

        def loss() -> Tensor:
            optimiser.zero_grad()
            weights = units * scaled
            terms = pairs.log_terms(flow.replaced(trained=weights))[is_reached]
            log_likelihood = sample.weights[is_reached] @ terms.clamp(min=-1e6).logsumexp(1)
            value = (precisions * weights.square()).sum() / (2 * n) - log_likelihood
            value.backward()
            return value

        with torch.enable_grad():
            optimiser.step(loss)
        flow.provisional = False
        # Double precision lets a user's solver check the density's gradient by differences.
        return flow.replaced(trained=(units * scaled).detach().double().nan_to_num())
