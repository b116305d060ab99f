"""The Python blocks of each page run, in order, and their own assertions hold."""

import re
from pathlib import Path

import pytest

import geomstats_wanpf

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    p
    for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if BLOCK.search(p.read_text(encoding="utf-8"))
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(BLOCK.findall(page.read_text(encoding="utf-8"))), page.name, "exec"), {})


def test_the_reference_lists_every_public_name():
    listed = re.findall(
        r"^::: geomstats_wanpf\S*\.(\w+)$",
        (ROOT / "docs/api.md").read_text(encoding="utf-8"),
        re.MULTILINE,
    )
    assert sorted(listed) == sorted(geomstats_wanpf.__all__)
    assert all(hasattr(geomstats_wanpf, name) for name in listed)
