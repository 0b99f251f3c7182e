"""Writes the pages that come from the code: the families, the reference and the leaderboard."""

import importlib
import inspect
import re
import shutil
from pathlib import Path

import perishgym
from perishgym.display import plots
from perishgym.leaderboard import SUITES, exports, lookup
from perishgym.models.registry import build, families

DOCS = Path(__file__).parent
PUBLIC = ("", ".agents", ".wrappers", ".leaderboard", ".planning")
RETURNED = {
    "policy": ["Policy"],
    "evaluation": ["Simulation"],
    "leaderboard.submissions": ["SuiteResult"],
    "agents.relaxation": ["Bound"],
    "spreadsheets.histories": ["History"],
    "planning.fitting.api": ["Fit"],
    "planning.plans": ["Plan"],
    "planning.advice": ["Advice"],
}
KIT = {
    "models.fields": [
        *("cost", "setting", "source", "whole", "real", "choice", "flag", "listed", "optional"),
    ],
    "models.demand": ["check", "pmf"],
}


def family_page(family):
    summary, _, sections = inspect.getdoc(family).partition("\n## ")
    instance = dict(SUITES["core"]).get(family.name)
    row, *_ = lookup(family.name, instance)
    rule = next(a for a in row["agents"] if a["name"] == "base-stock")
    model = build(family, row["instance"])
    policy = perishgym.train(model, "base-stock", progress=False, **rule["parameters"])
    figure = plots.run_figure(model, f"Base-stock in {row['instance']}", policy, None, 0)
    picture = f"![One run of the tuned base-stock rule]({family.name}.png)"
    shared = "[Environments](../../reference/environments.md) has what all families share."
    return f"# {family.name}\n\n{summary}\n{picture}\n\n{shared}\n\n## {sections}\n", figure


def _documented(module, names):
    for name in names:
        thing = getattr(importlib.import_module(module), name)
        if inspect.isclass(thing):
            yield f".. autoclass:: {module}.{name}\n   :members:\n"
        elif callable(thing):
            yield f".. autofunction:: {module}.{name}\n"
        else:
            source = importlib.import_module(f"{module}.{name.lower()}").__name__
            yield f".. autodata:: {source}.{name}\n   :no-value:\n"


def _title(text, line="="):
    return f"{text}\n{line * len(text)}\n"


def reference():
    parts = [_title("Reference")]
    for module in (f"perishgym{suffix}" for suffix in PUBLIC):
        names = importlib.import_module(module).__all__
        parts += [_title(module, "-"), *_documented(module, names)]
    for title, modules in (("What they return", RETURNED), ("For your own model", KIT)):
        parts.append(_title(title, "-"))
        for module, names in modules.items():
            parts += _documented(f"perishgym.{module}", names)
    return "\n".join(parts)


def from_the_root(name):
    """A page of the repository's root, with its links as seen from here."""
    text = (DOCS.parent / name).read_text()
    text = re.sub(r"\]\((?!#|docs/|CONTRIBUTING|perishgym/families)", "](../../", text)
    return text.replace("](docs/", "](../").replace("](perishgym/", "](../perishgym/")


def main(out):
    shutil.rmtree(out, ignore_errors=True)
    for folder in ("families", "static"):
        (out / folder).mkdir(parents=True)
    for family in families().values():
        page, figure = family_page(family)
        (out / "families" / f"{family.__module__.rpartition('.')[2]}.md").write_text(page)
        plots.save_figure(figure, out / "families" / f"{family.name}.png")
    (out / "reference.rst").write_text(reference())
    (out / "static" / "results.html").write_text(exports.page(None, None, "all", []))
    for name in ("README.md", "CONTRIBUTING.md"):
        (out / name).write_text(from_the_root(name))


if __name__ == "__main__":
    main(DOCS / "generated")
