"""The rules of docs/architecture.md that import-linter cannot hold."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
PACKAGE = ROOT / "hydra_torch"


def uses(attributes, files):
    return [
        f"{file.relative_to(PACKAGE)}:{node.lineno}"
        for file in files
        for node in ast.walk(ast.parse(file.read_text()))
        if isinstance(node, ast.Attribute) and node.attr in attributes
    ]


def test_the_root_holds_only_the_public_modules():
    assert len([path for path in PACKAGE.iterdir() if path.is_file()]) <= 12


def test_the_mathematics_never_touches_a_communicator():
    assert uses({"comm"}, (PACKAGE / "placement").glob("*.py"))
    assert uses({"comm"}, [*(PACKAGE / "methods").rglob("*.py"), *(PACKAGE / "problem").rglob("*.py")]) == []


def test_only_the_kernels_know_how_entries_are_stored():
    found = uses({"_stored_rows", "_stored_values"}, PACKAGE.rglob("*.py"))
    assert found
    assert [place for place in found if not place.startswith("kernels/")] == []


def test_cited_pages_exist():
    files = [*PACKAGE.rglob("*.py"), *(ROOT / "scripts").rglob("*.py"), *(ROOT / "examples").glob("*.py")]
    cited = {page for file in files for page in re.findall(r"docs/[\w-]+\.md", file.read_text())}
    assert cited
    assert [page for page in cited if not (ROOT / page).exists()] == []
