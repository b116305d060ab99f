"""Worked examples. Run one from the top of the checkout: python -m examples.double_well"""

from pathlib import Path

import numpy as np


def save(axes, folder, name):
    """Write the figure that holds these axes."""
    path = Path(folder) / name
    path.parent.mkdir(parents=True, exist_ok=True)
    np.ravel(axes)[0].figure.savefig(path, dpi=80)
    print(f"Wrote {path}")


def sphere_grid(n):
    """A Fibonacci lattice on the sphere: n points that each stand for the same area."""
    z, turn = (2 * np.arange(n) + 1) / n - 1, np.pi * (1 + 5**0.5) * np.arange(n)
    return np.column_stack([np.sqrt(1 - z**2) * np.cos(turn), np.sqrt(1 - z**2) * np.sin(turn), z])


def metropolis(log_density, start, step, n_chains=500, n_steps=1000):
    """Random-walk chains in a vector space, less their first quarter."""
    rng, x = np.random.default_rng(0), np.tile(start, (n_chains, 1))
    values, kept = np.asarray(log_density(x)), []
    for _ in range(n_steps):
        moved = x + step * rng.normal(size=x.shape)
        new_values = np.asarray(log_density(moved))
        accept = new_values - values > -rng.exponential(size=n_chains)
        x, values = np.where(accept[:, None], moved, x), np.where(accept, new_values, values)
        kept.append(x)
    return np.concatenate(kept[n_steps // 4 :])


def outline_chain(axes, chain):
    """Draw the histogram of each of a chain's columns over our own."""
    for ax, column in zip(axes, chain.T, strict=True):
        ax.hist(column, bins=40, density=True, histtype="step", color="k", label="chain")
    axes[0].legend(frameon=False)


def compare(names, ours, exact, source="exact"):
    """Print our values beside the exact ones, and return the largest gap."""
    print(f"{'':<16}{'ours':>12}{source:>12}")
    for name, a, b in zip(names, ours, exact, strict=True):
        print(f"{name:<16}{a:>12.6f}{b:>12.6f}")
    return float(np.abs(np.subtract(ours, exact)).max())
