"""Recover a shear rate from observed orientations, by gradient descent through the sampler.

The likelihood has no closed form, so this matches moments, weighted by their covariance.
"""

import matplotlib.pyplot as plt
import torch
from geomstats.geometry.hypersphere import Hypersphere

from geomstats_wanpf import simulate

from . import save
from .rods_family import fitted_family
from .rods_in_shear import order_tensor, shear

TRUE_PE, N_OBSERVED = 12.0, 4000


def main(folder="figures"):
    """Return the estimate's distance from the truth, in standard errors."""
    paths = simulate(
        Hypersphere(2),
        initial="uniform",
        times=[2.0],
        n_paths=N_OBSERVED,
        drift=lambda x: shear(x, TRUE_PE),
        sigma=2**0.5,
        random_state=1,
    )
    observed = order_tensor(torch.as_tensor(paths[:, 0]))
    precision, sampler = observed.T.cov().inverse(), fitted_family()

    def moments(pe):
        return order_tensor(sampler.rsample(50_000, parameters={"pe": pe}, random_state=0)).mean(0)

    path = [torch.tensor(2.0, dtype=torch.float64)]
    for _ in range(12):
        pe = path[-1].clone().requires_grad_()
        gap = moments(pe) - observed.mean(0)
        (slope,) = torch.autograd.grad(gap @ precision @ gap, pe)
        # Descent in log Pe, along which the law changes evenly.
        path.append((pe * torch.exp(-1.5 * pe * slope)).detach().clamp(max=50))

    sensitivity = torch.autograd.functional.jacobian(moments, path[-1])
    error = float(N_OBSERVED * sensitivity @ precision @ sensitivity) ** -0.5
    print(f"Pe = {path[-1]:.2f} +/- {error:.2f}; the truth is {TRUE_PE}")

    ax = plt.figure(layout="constrained").add_subplot()
    ax.plot(path, "o-", label="estimate")
    ax.axhspan(
        TRUE_PE - 2 * error, TRUE_PE + 2 * error, color="0.85", label="truth, two errors wide"
    )
    ax.set(xlabel="step", ylabel="Peclet number")
    ax.legend(frameon=False)
    save(ax, folder, "inverse_shear.png")
    return abs(float(path[-1]) - TRUE_PE) / error


if __name__ == "__main__":
    main()
