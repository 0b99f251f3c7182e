"""Trains the learners on a few instances, and writes the tables of docs/agents.md.

Results are kept in learners.jsonl, so a run resumes; delete the file to measure again. Runs that
the leaderboard holds are taken from there. Name some sections to run only those.
"""

import argparse
import csv
import json
import sys
from pathlib import Path
from statistics import fmean, median

from sections import ROOT, write_section

from perishgym.agents.catalogue import AGENTS
from perishgym.display.tables import Table, percent_text, value_text
from perishgym.evaluation.stored import RESULTS, contest_of, gap_percent, read_entries
from perishgym.leaderboard import SUITES, building, lookup
from perishgym.leaderboard.entries import write_entries
from perishgym.models.registry import build

KEPT = ROOT / "benchmarks" / "learners.jsonl"
AUTHORS_PERIODS = 100  # the length of their simulations
SEEDED = {
    "ppo": [
        *("LeadTime m2-exp1", "LeadTime m3-exp6", "YieldLoss m3-l2-y90", "Substitution m2-exp1"),
        *("Platelet m3-exp2", "MixedIssuing m3-l1-cvr1.5-f0.5", "LostSales poisson-p9-l3"),
    ],
    "ppo-pil": ["Pharma short-peak-m2-w2-b100", "Pharma long-y10-b100"],
    "dcl": [
        *("LostSales poisson-p9-l3", "LostSales geometric-p19-l3"),
        *("MixedIssuing m3-l1-cvr1.5-f0.5", "MixedIssuing m4-l1-cvr1.5-f1"),
        *("RandomLeadTime exponential-r5-h1-b1", "LostSales poisson-p9-l8"),
    ],
}
NEIGHBOURS = {
    "ppo": [
        *("LeadTime m3-exp5", "LeadTime ortega-m3", "YieldLoss m2-l2-y70", "Substitution p4"),
        *("Platelet adp-m3-neg3-k100-w80", "Platelet adp-m5-sens3-k100-w5"),
        *("MixedIssuing m3-l2-cvr2-f0", "MixedIssuing m4-l0-cvr1-f1"),
        *("LostSales poisson-p4-l1", "LostSales geometric-p39-l3"),
        "RandomLeadTime exponential-r10-h9-b1",
    ],
    "ppo-pil": ["Pharma short-peak-m3-w4-b1000", "Pharma short-proportional-m2-w2-b10"],
    "dcl": [
        *("LostSales poisson-p39-l4", "LostSales geometric-p4-l2"),
        *("MixedIssuing m3-l2-cvr2-f0", "MixedIssuing m4-l0-cvr1-f1"),
    ],
}


def kept():
    return read_entries(KEPT) if KEPT.exists() else []


def board(case):
    family, instance = case.split()
    return lookup(f"{family}-v0", instance)[0]


def result(case, agent, seed, **options):
    family, instance = case.split()
    model = build(f"{family}-v0", instance)
    wanted = model.name, instance, agent, seed, options
    for entry in [e for e in read_entries(RESULTS) if contest_of(e) == (None, None)] + kept():
        if (
            *(entry[key] for key in ("env", "instance", "agent", "seed")),
            entry.get("options", {}),
        ) == wanted:
            break
    else:
        entry = building.compute(model, instance, building.Job(agent, seed), **options) | {
            "options": options
        }
        write_entries(KEPT, [*kept(), entry])
        print(case, agent, seed, options, entry["value"], entry["cpu_seconds"], file=sys.stderr)
    return entry | {"gap": gap_percent(entry["value"], board(case)["optimal"])}


def seeds():
    rows = []
    for agent, case in ((agent, case) for agent, cases in SEEDED.items() for case in cases):
        runs = [result(case, agent, seed) for seed in range(3)]
        shown = [
            value_text(r["value"], r["interval"]) if "interval" in r else percent_text(r["gap"], 3)
            for r in runs
        ]
        middle = runs.index(sorted(runs, key=lambda run: run["value"])[1])
        seconds = f"{median(run['cpu_seconds'] for run in runs):.0f}"
        rows.append([agent, case, shown[middle], ", ".join(shown), seconds])
    return Table(["agent", "instance", "median", "each seed", "CPU seconds"], rows)


def neighbours():
    rows = []
    for agent, cases in NEIGHBOURS.items():
        for case in cases:
            stored = board(case)["agents"]
            best = min(a["gap_percent"] for a in stored if AGENTS[a["name"]].kind == "heuristic")
            rows.append(
                [agent, case, percent_text(result(case, agent, 0)["gap"]), percent_text(best)]
            )
    return Table(["agent", "instance", "gap", "best heuristic's"], rows)


def rewards():
    def gap(case, **options):
        return percent_text(result(case, "ppo", 0, **options)["gap"])

    cases = SEEDED["ppo"]
    rows = [[case, gap(case), gap(case, expected_rewards=False)] for case in cases]
    return Table(["instance", "expected rewards", "sampled rewards"], rows)


def adp():
    rows = []
    for prefix, seeds in (("adp-m3-", 3), ("adp-m5-", 1)):
        names = [name for _, name in SUITES["all"] if name.startswith(prefix)]
        runs = [
            [result(f"Platelet {name}", "adp", seed) for seed in range(seeds)] for name in names
        ]
        gaps = [median(run["gap"] for run in by_seed) for by_seed in runs]
        seconds = f"{fmean(run['cpu_seconds'] for by_seed in runs for run in by_seed):.1f}"
        rows.append(
            [
                f"the {len(names)} {prefix}*",
                seeds,
                *map(percent_text, (fmean(gaps), max(gaps))),
                seconds,
            ]
        )
    return Table(["instances", "seeds", "mean gap", "worst gap", "CPU seconds"], rows)


def authors(path):
    """Our ADP beside the best iteration in the log of Abouee-Mehrizi et al., for m = 5."""
    with path.open(encoding="utf-8") as file:
        log = list(csv.DictReader(file))
    groups = {}
    for name in [name for _, name in SUITES["all"] if name.startswith("adp-m5-")]:
        model = build("Platelet-v0", name)
        costs = [model.fixed_cost, model.holding_cost, model.shortage_cost, model.waste_cost]
        setting = [costs, [*model.intercepts, *model.slopes]]
        runs = [row for row in log if [json.loads(row[key]) for key in ("CS", "Endog.")] == setting]
        cost = min(float(run["Cost"]) for run in runs)
        whole_cost = cost / (1 - model.discount**AUTHORS_PERIODS)
        gaps = (
            gap_percent(-cost, -float(runs[0]["LB"])),
            gap_percent(-whole_cost, lookup(model.name, name)[0]["optimal"]),
            result(f"Platelet {name}", "adp", 0)["gap"],
        )
        groups.setdefault(name.partition("-k")[0] + "-*", []).append(gaps)
    groups["all"] = [gaps for group in groups.values() for gaps in group]
    rows = [
        [name, *(f"{fmean(gaps):.2f}% ({max(gaps):.2f}%)" for gaps in zip(*group, strict=True))]
        for name, group in groups.items()
    ]
    return Table(
        ["mean (worst)", "theirs, to their bound", "theirs, true gap", "ours, true gap"], rows
    )


if __name__ == "__main__":
    sections = {section.__name__: section for section in (seeds, neighbours, rewards, adp)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=" ".join(sections))
    parser.add_argument(
        "--authors", type=Path, help="their log: a CSV with columns CS, Endog., Cost and LB"
    )
    arguments = parser.parse_args()
    chosen = {name: sections[name] for name in arguments.sections or sections}
    if arguments.authors:
        chosen["authors"] = lambda: authors(arguments.authors)
    for name, section in chosen.items():
        table = section()
        print(table.text(), end="\n\n", flush=True)
        write_section("agents.md", name, table.markdown())
