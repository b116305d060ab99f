"""The package installs from a wheel and from git, and runs away from the checkout."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PROGRAM = """
import geomstats_wanpf
from geomstats.geometry.hypersphere import Hypersphere
from geomstats_wanpf import *

sampler = WANPFSampler(Hypersphere(1), log_density=lambda x: 2 * x[:, 0], random_state=0).fit()
print(geomstats_wanpf.__file__, sampler.sample(100_000)[:, 0].mean(), sep="\\n")
"""


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_installs(route, tmp_path):
    def run(*command, cwd=tmp_path, **options):
        return subprocess.check_output(command, cwd=cwd, text=True, **options)

    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(
        ROOT / "geomstats_wanpf",
        source / "geomstats_wanpf",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    if route == "wheel":
        run(sys.executable, "-m", "build", "--wheel", "--no-isolation", source)
        (requirement,) = (source / "dist").glob("*.whl")
    else:
        git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        for arguments in (["init", "-q"], ["add", "."], ["commit", "-qm", "test"]):
            run(*git, *arguments, cwd=source)
        requirement = f"git+{source.as_uri()}"
    offline = ["--no-deps", "--no-index", "--no-build-isolation"]
    run(sys.executable, "-m", "pip", "install", *offline, "--target", site, requirement)
    location, mean = run(
        sys.executable, "-c", PROGRAM, env={**os.environ, "PYTHONPATH": str(site)}
    ).splitlines()
    assert Path(location).is_relative_to(site) and (site / "geomstats_wanpf/py.typed").exists()
    assert float(mean) == pytest.approx(0.697775, abs=0.008)
