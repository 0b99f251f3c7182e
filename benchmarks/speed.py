"""Measures speed beside the peers, and writes the tables of the pages on speed and on scaling.

Name some sections to run only those; the long `positions` runs only when named.
Keep the machine otherwise idle.
"""

import argparse
import json
import os
import subprocess
import sys
from functools import cache
from statistics import geometric_mean
from tempfile import TemporaryDirectory

from sections import ROOT, write_section

from perishgym.display.tables import Table
from perishgym.leaderboard import published
from perishgym.models.registry import build
from perishgym.solvers.memory import fits

LARGE = [
    ("LeadTime", "m5-exp6"),
    ("Substitution", "m3-exp1"),
    ("Platelet", "m5-exp2"),
    ("Platelet", "adp-m8-endo-k10-w5"),
    ("MixedIssuing", "m5-l2-cvr2-f0.5"),
    ("LostSales", "poisson-p9-l6"),
    ("Pharma", "short-peak-m4-w2-b100"),
]


def measure(python, script, *words, **variables):
    print(script, *words, file=sys.stderr, flush=True)
    command = [python, ROOT / "benchmarks" / script, *words]
    done = subprocess.run(command, stdout=subprocess.PIPE, env=os.environ | variables, check=True)
    print(result := done.stdout.splitlines()[-1].decode(), file=sys.stderr)
    return json.loads(result)


def ours(function, *arguments, **variables):
    return measure(sys.executable, "ours.py", function, json.dumps(arguments), **variables)


def peer(function):
    return measure(ROOT / ".peers/bin/python", "peers.py", function, JAX_PLATFORMS="cpu")


@cache
def solved(family, instance):
    return ours("solve", f"{family}-v0", {"instance": instance})


def solving(family, instance, name, function):
    mine, theirs = solved(family, instance)["seconds"], peer(function)
    work = f"solve {family} {instance}"
    return [work, f"{mine:.2f} s", name, f"{theirs:.1f} s", theirs / mine]


def ratios(rows):
    rows = [[*row[:4], f"{row[4]:.3g}"] for row in rows]
    return Table(["work", "perishgym", "peer", "its figure", "times as fast"], rows)


def mdpax():
    lead_time = solving("LeadTime", "m4-exp6", "mdpax 0.2.2", "mdpax_lead_time")
    return ratios(
        [lead_time, solving("Substitution", "m2-exp1", "mdpax 0.2.2", "mdpax_substitution")]
    )


def peers():
    rows = [solving("LostSales", "poisson-p4-l6", "dynaplex 1.14 ExactSolver", "dynaplex_solve")]
    for work, mine, name, theirs in [
        (
            "base-stock rollouts, LostSales poisson-p9-l4, 4,096 runs",
            ours("rollouts", "LostSales-v0", "poisson-p9-l4", 28, 4224),
            "dynaplex PolicyComparer",
            peer("dynaplex_rollouts"),
        ),
        (
            "make_vec, the same, 4,096 environments",
            ours("vector"),
            "dynaplex VectorEnv",
            peer("dynaplex_vector"),
        ),
        (
            "gymnasium.make, LeadTime",
            ours("single", "perishgym/LeadTime-v0"),
            "CartPole-v1",
            ours("single", "CartPole-v1"),
        ),
    ]:
        rows.append(
            [
                work,
                f"{mine / 1e6:.3g}M steps/s",
                name,
                f"{theirs / 1e6:.3g}M steps/s",
                mine / theirs,
            ]
        )
    return ratios(rows)


def large():
    gpu = {
        (env, row["instance"]): row["gpu_seconds"]
        for env, (file, _) in published.FARRINGTON_TABLES.items()
        for row in published.read(file)
    }
    rows = []
    for family, instance in LARGE:
        found, paper = solved(family, instance), int(gpu.get((f"{family}-v0", instance), 0))
        theirs = [f"{paper:,}", f"{paper / found['seconds']:,.0f}"] if paper else ["", ""]
        sizes = [f"{found['states']:,}", f"{found['seconds']:.1f}", f"{found['gigabytes']:.2f}"]
        rows.append([f"{family} {instance}", *sizes, *theirs])
    return Table(
        ["instance", "states", "seconds", "peak GB", "paper's seconds", "times as fast"], rows
    )


def against(commit):
    """Each work in a fresh process of that commit, and then of the checkout."""
    works = [(f"solve {f} {i}", "solve", f"{f}-v0", {"instance": i}) for f, i in LARGE]
    works += [("evaluate a NumPy rule again, LeadTime m5-exp6", "evaluate")]
    works += [
        (f"simulate {family} {instance}", "simulate", f"{family}-v0", instance, level)
        for family, instance, level in [
            ("Platelet", "m5-exp2", 11),
            ("RandomLeadTime", "exponential-r5-h1-b1", 10),
            ("RandomLeadTime", "uniform-r5-h1-b1", 10),
        ]
    ]
    with TemporaryDirectory() as folder:
        install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target"]
        subprocess.run([*install, folder, f"git+{ROOT.as_uri()}@{commit}"], check=True)
        rows = []
        for name, *work in works:
            then, now = (ours(*work, **where)["seconds"] for where in ({"PYTHONPATH": folder}, {}))
            rows.append([name, then, now, then / now])
    mean = geometric_mean(row[3] for row in rows[: len(LARGE)])
    rows = [[row[0], *(f"{figure:.2f}" for figure in row[1:])] for row in rows]
    rows.append(["solve, geometric mean", "", "", f"{mean:.2f}"])
    return Table(["work", f"seconds at {commit}", "seconds now", "times as fast"], rows)


def rollouts():
    cases = [
        ("LeadTime", "m3-exp6", 10, 4000),
        ("YieldLoss", "m3-l2-y90", 11, 4000),
        ("Substitution", "m2-exp1", [13, 12], 2000),
        ("Platelet", "m5-exp2", 11, 1000),
        ("MixedIssuing", "m3-l1-cvr1.5-f0.5", 11, 2000),
        ("LostSales", "poisson-p9-l4", 28, 4000),
        ("RandomLeadTime", "exponential-r5-h1-b1", 10, 400),
        ("RandomLeadTime", "uniform-r5-h1-b1", 10, 100),
        ("Pharma", "long-y10-b100", 1355, 240),
    ]
    rows = [
        [f"{f} {case[0]}", f"{ours('rollouts', f'{f}-v0', *case) / 1e6:.3g}"] for f, *case in cases
    ]
    return Table(["instance", "million steps a second"], rows)


def growth():
    rows = []
    for life in (2, 3, 4, 5):
        found = solved("LeadTime", f"m{life}-exp6")
        pairs = found["states"] * found["actions"]
        figures = (
            found["seconds"],
            found["gigabytes"],
            found["seconds"] / pairs * 1e6,
            found["gigabytes"] / pairs * 1e9,
        )
        rows.append([f"{found['states']:,}", *(f"{figure:,.2f}" for figure in figures)])
    return Table(
        ["states", "seconds", "peak GB", "µs for each state and action", "bytes for each"], rows
    )


def commands():
    rows = [[f"perishgym {word}", f"{ours('command', word):.2f}"] for word in ("--help", "list")]
    return Table(["command", "seconds"], rows)


def devices():
    rows, counts = [], (1, 2, 4, 8)
    for family, instance in [
        ("LeadTime", "m5-exp6"),
        ("Substitution", "m3-exp1"),
        ("Platelet", "adp-m8-endo-k10-w5"),
        ("LostSales", "poisson-p4-l6"),
    ]:
        flags = (f"--xla_force_host_platform_device_count={count}" for count in counts)
        sizes = [
            ours("memory_per_device", f"{family}-v0", {"instance": instance}, XLA_FLAGS=f)
            for f in flags
        ]
        rows.append([f"{family} {instance}", *(f"{size / 1e6:.0f}" for size in sizes)])
    return Table(
        ["MB on each device", *(f"{count} device{'s' * (count > 1)}" for count in counts)], rows
    )


def positions():
    rows, limit = [], 20
    while fits(build("Platelet-v0", "m8-exp1", max_position=limit)):
        found = [
            ours("solve", "Platelet-v0", {"instance": instance, "max_position": limit}, 1e-6)
            for instance in ("m8-exp1", "m8-exp2")
        ]
        values = [f"{each['value']:.3f}" for each in found]
        seconds, peak = (max(each[key] for each in found) for key in ("seconds", "gigabytes"))
        rows.append([limit, f"{found[0]['states']:,}", *values, f"{seconds:,.0f}", f"{peak:.1f}"])
        limit += 2
    return Table(["max_position", "states", "m8-exp1", "m8-exp2", "seconds", "peak GB"], rows)


SECTIONS = dict.fromkeys(
    (mdpax, peers, large, rollouts, growth, commands, positions), "reference/speed.md"
)
SECTIONS[devices] = "how-to/scaling.md"

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "sections", nargs="*", help=" ".join(section.__name__ for section in SECTIONS)
    )
    parser.add_argument("--print-only", action="store_true", help="leave the docs as they are")
    parser.add_argument("--against", metavar="COMMIT", help="only time it beside the checkout")
    arguments = parser.parse_args()
    if arguments.against:
        print(against(arguments.against).text())
        sys.exit()
    by_name = {section.__name__: section for section in SECTIONS}
    for name in arguments.sections or [name for name in by_name if name != "positions"]:
        table = by_name[name]()
        print(table.text(), end="\n\n", flush=True)
        if not arguments.print_only:
            write_section(
                SECTIONS[by_name[name]],
                name,
                table.markdown() + f"\nMeasured on {ours('machine')}.\n",
            )
