"""The posterior of a mean correlation matrix among four brain regions, against a Metropolis chain.

The connectomes are from the MLSP 2014 Schizophrenia Classification Challenge (Silva et al., Mind
Research Network), as shipped with Geomstats.
"""

import numpy as np
import torch
from geomstats.datasets.utils import load_connectomes
from geomstats.geometry.full_rank_correlation_matrices import FullRankCorrelationMatrices
from geomstats.geometry.spd_matrices import SPDMatrices
from geomstats.learning.frechet_mean import FrechetMean

from geomstats_wanpf import WANPFSampler, plot

from . import compare, metropolis, outline_chain, save

N_REGIONS, N_SUBJECTS, DEGREES = 4, 12, 8
ROWS, COLUMNS = np.triu_indices(N_REGIONS, 1)


def matrices(entries):
    upper = np.zeros((len(entries), N_REGIONS, N_REGIONS))
    upper[:, ROWS, COLUMNS] = entries
    return torch.tensor(upper + upper.swapaxes(1, 2) + np.eye(N_REGIONS))


def main(folder="figures"):
    blocks = np.array(load_connectomes()[0])[:N_SUBJECTS, :N_REGIONS, :N_REGIONS]
    total = torch.tensor(blocks.sum(0))

    def log_posterior(mean):
        """Each subject's block is a Wishart draw around the mean. The prior is uniform."""
        misfit = (torch.linalg.inv(mean) * total).sum((1, 2))
        return -DEGREES / 2 * (N_SUBJECTS * mean.logdet() + misfit)

    space = FullRankCorrelationMatrices(N_REGIONS)
    points = WANPFSampler(space, log_density=log_posterior, random_state=0).fit().sample(200_000)
    centre = FrechetMean(SPDMatrices(N_REGIONS)).fit(points[:500]).estimate_
    print("Affine-invariant Frechet mean:", centre.round(3), sep="\n")

    def on_entries(entries):
        mean = matrices(entries)
        return torch.where(torch.linalg.eigvalsh(mean)[:, 0] > 0, log_posterior(mean), -np.inf)

    chain = metropolis(on_entries, blocks.mean(0)[ROWS, COLUMNS], step=0.06)
    names = [f"E C[{i}, {j}]" for i, j in zip(ROWS, COLUMNS, strict=True)]
    gap = compare(names, points.mean(0)[ROWS, COLUMNS], chain.mean(0), "chain")
    axes = plot.marginals(points, coordinates=ROWS * N_REGIONS + COLUMNS)
    outline_chain(axes, chain)
    save(axes, folder, "mean_correlation.png")
    return gap


if __name__ == "__main__":
    main()
