"""Writes the tables of docs/contests.md and the bounds in docs/leaderboard.md, from the stored
results. It computes nothing."""

from sections import write_section

from perishgym.display.tables import Table, gap_text, percent_text, value_text
from perishgym.evaluation.stored import gap_percent
from perishgym.leaderboard import SUITES, lookup
from perishgym.leaderboard.rankings import BEST_HEURISTIC, ranking
from perishgym.leaderboard.rows import is_heuristic
from perishgym.leaderboard.suites import BUDGETS
from perishgym.models.registry import build


def named(row):
    return f"{row['env'].removesuffix('-v0')} {row['instance']}"


def standings():
    def mean(agents):
        first = next(iter(agents), None)
        return first and gap_text(first["mean_gap_percent"], None)

    def best(suite, steps):
        agents = [
            a for a in ranking(lookup(suite=suite, steps=steps)) if a["name"] != BEST_HEURISTIC
        ]
        learners = [agent for agent in agents if not is_heuristic(agent["name"])]
        return f"{mean(learners)}, {learners[0]['name']}" if learners else ""

    def rules(suite):
        return mean(a for a in ranking(lookup(suite=suite)) if a["name"] == BEST_HEURISTIC)

    rows = [
        [suite, rules(suite), *(best(suite, steps) for steps in (None, *BUDGETS))]
        for suite in SUITES
        if suite != "all"
    ]
    return Table(["suite", BEST_HEURISTIC, "no budget", *(f"{n:,} steps" for n in BUDGETS)], rows)


def memory():
    rows = []
    for row in lookup(suite="hidden-ages"):
        gaps = {agent["name"]: percent_text(agent["gap_percent"]) for agent in row["agents"]}
        rule = next(gap for name, gap in gaps.items() if is_heuristic(name))
        rows.append([named(row), rule, gaps.get("ppo", ""), gaps.get("ppo-recurrent", "")])
    return Table(
        ["gap without ages", BEST_HEURISTIC, "ppo", "ppo-recurrent"], rows
    ).without_empty_columns()


def ranges():
    rows = [
        [
            env,
            "; ".join(
                f"{name} {low:g} to {high:g}" for name, low, high in build(env, "varying").ranges
            ),
        ]
        for env in dict.fromkeys(env for env, _ in SUITES["unseen"])
    ]
    return Table(["family", "drawn at each reset"], rows)


def bounds():
    rows = [
        [
            named(row),
            *(value_text(row[key]) for key in ("best_known", "bound")),
            percent_text(gap_percent(row["best_known"], row["bound"]), 3),
            row["bound_method"],
        ]
        for row in lookup()
        if row["optimal"] is None
    ]
    return Table(["instance", "best known", "bound", "apart", "method"], rows)


if __name__ == "__main__":
    for section in (standings, memory, ranges):
        write_section("contests.md", section.__name__, section().markdown())
    write_section("leaderboard.md", "bounds", bounds().markdown())
