"""The code in the manual runs, in order, and prints what the page shows."""

import importlib
import os
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from hydra_torch.commands import analyze, inspect, predict, shard, train

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NUMBER = r"[-+]?\d[\d.]*(?:e[-+]\d+)?"


def examples(page, language):
    """Each block of code, and the output that the page shows for it, if any."""
    pattern = rf"^```{language}\n([^`]*)```(?:\n\n```text\n([^`]*)```)?"
    return re.findall(pattern, (ROOT / page).read_text(), re.MULTILINE)


def assert_shown(shown, printed):
    """The same words and about the same numbers, but for the notes, the solver's effort and its gap."""

    def parts(text):
        text = re.sub(r"^(note:|gap) .*| after \d+ rounds.*| in \S+ s:", "", text, flags=re.MULTILINE)
        return re.sub(NUMBER, "#", text).split(), [float(number) for number in re.findall(NUMBER, text)]

    (words, numbers), (real_words, real_numbers) = parts(shown), parts(printed)
    assert words == real_words
    assert numbers == pytest.approx(real_numbers, rel=0.02, abs=1e-3)


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "examples" / "make_table.py"))


@pytest.mark.parametrize(
    "page", ["README.md", "docs/api.md", "docs/tables.md", "docs/estimators.md", "docs/optimizer.md"]
)
def test_python_code(page, capsys):
    names = {}
    for code, shown in examples(page, "python"):
        capsys.readouterr()
        exec(code, names)
        if shown:
            assert_shown(shown, capsys.readouterr().out)
    plt.close("all")
    assert examples(page, "python")
    assert "result" not in names or names["result"].converged


def command_lines(code, start):
    return [line for line in code.replace("\\\n", "").splitlines() if line.startswith(start)]


@pytest.mark.parametrize("page", ["README.md", "docs/commands.md"])
def test_commands(page, capsys):
    compared = 0
    for code, shown in examples(page, "sh"):
        capsys.readouterr()
        for line in command_lines(code, "hydra-torch "):
            _, name, *arguments = shlex.split(line)
            assert importlib.import_module(f"hydra_torch.commands.{name}").main(arguments) == 0
        if shown:
            out, err = capsys.readouterr()
            assert_shown(shown, re.sub(r"^fit \d+ of .*", "", err, flags=re.MULTILINE) + out)
            compared += 1
    assert compared


def test_the_readmes_torchrun_commands():
    lines = [line for code, _ in examples("README.md", "sh") for line in command_lines(code, "torchrun")]
    assert any("--method hydra --kernels torch --threads 2" in line for line in lines)
    env = os.environ | {"PYTHONPATH": str(ROOT), "PET_RDZV_BACKEND": "c10d", "PET_LOCAL_ADDR": "127.0.0.1"}
    env |= {"PET_RDZV_ENDPOINT": "127.0.0.1:0", "PATH": f"{Path(sys.executable).parent}:{env['PATH']}"}
    for line in lines:
        job = subprocess.run(line, shell=True, env=env, capture_output=True, text=True, timeout=120)
        assert job.returncode == 0, job.stderr
        assert ": converged" in job.stdout


@pytest.mark.parametrize("command", [analyze, inspect, predict, shard, train])
def test_every_flag_is_documented(command, capsys):
    with pytest.raises(SystemExit):
        command.main(["--help"])
    flags = set(re.findall(r"^  (--[\w-]+)", capsys.readouterr().out, re.MULTILINE))
    assert flags
    assert flags <= set(re.findall(r"--[\w-]+", "".join(page.read_text() for page in PAGES)))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]


def test_the_readme_lists_every_page():
    index = PAGES[0].read_text().partition("## Manual")[2]
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in index] == []
