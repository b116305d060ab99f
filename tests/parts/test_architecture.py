"""Imports point one way."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
PACKAGE = ROOT / "geomstats_wanpf"


def imported_parts(path):
    """The package's top-level modules that a file imports, in functions too."""
    depth = len(path.relative_to(PACKAGE).parts)
    nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
    imports = [n for n in nodes if isinstance(n, ast.ImportFrom) and n.level == depth]
    return {(n.module or n.names[0].name).split(".")[0] for n in imports}


def test_imports_follow_the_table_in_the_docs():
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    table = page[page.index("| Module") :].split("\n\n")[0]
    order = [n for row in table.splitlines() for n in re.findall(r"`(\w+)/?`", row.split("|")[1])]
    for path in PACKAGE.rglob("*.py"):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        if part != "__init__":
            assert imported_parts(path) <= set(order[: order.index(part) + 1]), path


def test_examples_stand_alone():
    for path in (ROOT / "examples").glob("*.py"):
        assert not re.search(r"(from|import) benchmarks", path.read_text(encoding="utf-8")), path
