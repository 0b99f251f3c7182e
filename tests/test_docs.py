"""The examples and the docs' code blocks run. A block after `<!-- slow -->` runs in `make
reproduce`; one after `<!-- not run: why -->` needs something that a test cannot have."""

import importlib
import inspect
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ROOT, large

from perishgym.leaderboard import SUITES
from perishgym.models.registry import build

WRITTEN = (page for page in ROOT.glob("docs/**/*.md") if "generated" not in page.parts)
PAGES = sorted([*ROOT.glob("*.md"), *WRITTEN])
BLOCK = re.compile(r"(?:<!-- (slow|not run)[^>]*-->\n)?```(python|sh)\n(.*?)```", re.S)


def run(command, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        command, cwd=folder, env=os.environ | {"PATH": path}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize(
    ("example", "expected"),
    [
        ("quickstart", r"optimal value -1603.60\n.*\nppo: gap 0\."),
        ("jax_rollouts", r"waste cost +80: mean reward -\d"),
        ("own_model", r"bake [78]\nppo: gap 0\."),
        ("two_agents", r"gap 1.00%"),
        ("my_agent", r"make_agent: rank \d+ of \d+ on core"),
        large("ignoring_shelf_life", r"fresh deliveries: mean gap 49\.3%.*\n.*mean gap 5\.1%"),
    ],
)
def test_examples(example, expected, tmp_path):
    assert re.search(expected, run([sys.executable, ROOT / "examples" / f"{example}.py"], tmp_path))


def test_the_synthetic_samples_are_what_their_script_writes(tmp_path):
    run([sys.executable, ROOT / "examples" / "make_synthetic_data.py"], tmp_path)
    for name in ("synthetic_demand.csv", "synthetic_deliveries.csv"):
        assert (tmp_path / name).read_text() == (ROOT / "examples" / name).read_text()


def pages_with_code():
    for page in PAGES:
        marks = {mark for mark, _, _ in BLOCK.findall(page.read_text())}
        if "" in marks:
            yield pytest.param(page, {""}, id=page.name)
        if "slow" in marks:
            yield pytest.param(
                page, {"", "slow"}, id=f"{page.name}-slow", marks=pytest.mark.reproduce
            )


@pytest.mark.parametrize(("page", "marks"), list(pages_with_code()))
def test_code_blocks(page, marks, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    blocks = [block[1:] for block in BLOCK.findall(page.read_text()) if block[0] in marks]
    for language, command in (("sh", ["bash", "-ec"]), ("python", [sys.executable, "-c"])):
        if code := "\n".join(code for kind, code in blocks if kind == language):
            run([*command, code], tmp_path)


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)


@pytest.mark.parametrize("name", sorted({env for env, _ in SUITES["all"]}))
def test_a_familys_docstring_has_every_section_and_keyword(name):
    model = build(name)
    page = inspect.getdoc(type(model))
    assert re.findall("^## (.*)", page, re.M) == [
        *("Order of events", "Observation", "Action", "Reward", "Parameters", "Instances", "Source")
    ]
    table = page.partition("## Parameters")[2]
    assert [keyword for keyword in model.parameters if f"`{keyword}`" not in table] == []


@pytest.mark.parametrize("suffix", ["", ".agents", ".wrappers", ".leaderboard", ".planning"])
def test_every_public_name_has_a_docstring(suffix):
    module = importlib.import_module(f"perishgym{suffix}")
    assert [name for name in module.__all__ if not getattr(module, name).__doc__] == []
