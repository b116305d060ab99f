"""Fit times beside those of an earlier commit: python -m benchmarks.release [problems]"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from .moving_problems import FAMILIES, TRANSIENT
from .steady_problems import GROUPS, PROBLEMS
from .tools import fit, header, row

ROOT = Path(__file__).parents[1]
SINGLE = [*(f"rods Pe={pe}" for pe in (1, 10, 50, 100)), "S9 k=10", "S9 Bingham", "SO3 Fisher"]
# Version 0.1 cannot fit a full covariance in 299 dimensions.
HIGH = [name for name in GROUPS["D"] if name != "S299 Bingham"]
NAMES = [*SINGLE, *TRANSIENT, *FAMILIES, *HIGH]
#: A fit that takes more seconds than this is timed at one seed only.
SLOW = 20


def print_times(name):
    problem = {**PROBLEMS, **TRANSIENT, **FAMILIES}[name]()
    fit(PROBLEMS["S1 k=2"]())  # Imports are not charged.
    times = [fit(problem)[1]]
    if times[0] < SLOW:
        times += [fit(problem, seed)[1] for seed in (1, 2)]
    print(np.median(times))


def seconds(name, folder):
    """The median of three seeds, on one core, with the package that lies in a folder."""
    code = f"from benchmarks.release import print_times; print_times({name!r})"
    settings = {**os.environ, "PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1"}
    return float(subprocess.check_output([sys.executable, "-c", code], cwd=folder, env=settings))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=NAMES)
    parser.add_argument("--commit", default="d0c87c3")
    parser.add_argument(
        "--keep", type=Path, help="a file for the old times, which are slow to take"
    )
    options = parser.parse_args()
    kept = json.loads(options.keep.read_text()) if options.keep and options.keep.exists() else {}
    with tempfile.TemporaryDirectory() as old:
        archive = ["git", "archive", options.commit, "geomstats_wanpf"]
        subprocess.run(["tar", "x", "-C", old], input=subprocess.check_output(archive), check=True)
        header("Problem", f"{options.commit}, s", "Now, s", "Ratio")
        for name in options.names:
            kept[name], now = kept.get(name) or seconds(name, old), seconds(name, ROOT)
            if options.keep:
                options.keep.write_text(json.dumps(kept))
            row(name, f"{kept[name]:.1f}", f"{now:.1f}", f"{kept[name] / now:.1f}")


if __name__ == "__main__":
    main()
