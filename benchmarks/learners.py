"""Trains the learners on their target instances, and writes the tables of docs/agents.md.

Results are kept in learners.jsonl, so a run resumes; delete the file to measure again. Runs that
the leaderboard holds are taken from there. Name some sections to run only those. With
--stored nothing is trained, and the table of targets shows the runs that exist.
"""

import sys
from statistics import fmean, median

from sections import ROOT, write_section

from perishgym.leaderboard import SUITES, building, lookup
from perishgym.leaderboard.entries import write_entries
from perishgym.models.registry import build
from perishgym.stored import RESULTS, gap_percent, read_entries
from perishgym.tables import Table, percent_text, value_text

KEPT = ROOT / "benchmarks" / "learners.jsonl"
TARGETS = [
    *(("ppo", case, "0.5%") for case in ("LeadTime m2-exp1", "LeadTime m3-exp6")),
    *(("ppo", case, "0.5%") for case in ("YieldLoss m3-l2-y90", "Substitution m2-exp1")),
    *(("ppo", case, "1%") for case in ("Platelet m3-exp2", "MixedIssuing m3-l1-cvr1.5-f0.5")),
    ("ppo", "LostSales poisson-p9-l3", "1%"),
    ("ppo-pil", "Pharma short-peak-m2-w2-b100", "2%"),
    ("ppo-pil", "Pharma long-y10-b100", "above order-up-to and projected-inventory"),
    *(("dcl", f"LostSales {case}", "0.1%") for case in ("poisson-p9-l3", "geometric-p19-l3")),
    *(("dcl", f"MixedIssuing {case}", "0.1%") for case in ("m3-l1-cvr1.5-f0.5", "m4-l1-cvr1.5-f1")),
    ("dcl", "RandomLeadTime exponential-r5-h1-b1", "0.5%"),
    ("dcl", "LostSales poisson-p9-l8", "above -7.55"),
]


def kept():
    return read_entries(KEPT) if KEPT.exists() else []


def result(case, agent, seed, **options):
    family, instance = case.split()
    model = build(f"{family}-v0", instance)
    wanted = model.name, instance, agent, seed, options
    for entry in read_entries(RESULTS) + kept():
        if (
            *(entry[key] for key in ("env", "instance", "agent", "seed")),
            entry.get("options", {}),
        ) == wanted:
            break
    else:
        if "--stored" in sys.argv:
            return None
        entry = building.compute(model, instance, agent, seed, **options) | {"options": options}
        write_entries(KEPT, [*kept(), entry])
        print(case, agent, seed, options, entry["value"], entry["cpu_seconds"], file=sys.stderr)
    return entry | {"gap": gap_percent(entry["value"], lookup(model.name, instance)[0]["optimal"])}


def targets():
    rows = []
    for agent, case, aim in TARGETS:
        runs = list(filter(None, (result(case, agent, seed) for seed in range(3))))
        if not runs:
            rows.append([agent, case, "not measured", "", aim, ""])
            continue
        shown = [percent_text(r["gap"], 3) or value_text(r["value"], r["interval"]) for r in runs]
        middle = runs.index(sorted(runs, key=lambda run: run["value"])[(len(runs) - 1) // 2])
        seconds = f"{median(run['cpu_seconds'] for run in runs):.0f}"
        rows.append([agent, case, shown[middle], ", ".join(shown), aim, seconds])
    return Table(["agent", "instance", "median", "each seed", "aim", "CPU seconds"], rows)


def rewards():
    def gap(case, **options):
        return percent_text(result(case, "ppo", 0, **options)["gap"])

    cases = [case for agent, case, _ in TARGETS if agent == "ppo"]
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


if __name__ == "__main__":
    sections = {section.__name__: section for section in (targets, rewards, adp)}
    for name in ["targets"] if "--stored" in sys.argv else sys.argv[1:] or sections:
        table = sections[name]()
        print(table.text(), end="\n\n", flush=True)
        write_section("agents.md", name, table.markdown())
