"""Plans generated slow sellers and real sales, and writes the tables of docs/reference/planner.md.

    python benchmarks/planner.py [FOLDER]

The real sales need a folder with `yaz_daily_demand.csv` and `bakery_daily_demand.csv`, each with a
`date` column and one column for each product.
"""

import sys
from pathlib import Path
from statistics import geometric_mean
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from sections import write_section

from perishgym.display.tables import Table
from perishgym.planning import plan, read_history

PAGE = "reference/planner.md"
NAMES = ("shelf_life", "lead_time", "shortage_cost", "waste_cost", "holding_cost")
TERMS = [(1, 1, 3, 1, 0), (3, 1, 8, 3, 0.1), (14, 2, 5, 2, 0.05)]
BAKERY = "bakery", ("roll", "seeded_roll", "pretzel")
CASES = {
    "restaurant": ("yaz", ("fish", "chicken", "steak"), []),
    "bakery": (*BAKERY, []),
    "bakery, with holidays and promotions": (*BAKERY, ["is_holiday", "promotion"]),
}
SLOW_KINDS = ("intermittent", "lumpy")
SLOW_SEEDS = range(1000, 1060)  # the defaults were chosen on seeds below these
WARMUP_DAYS = 14


def planned(history, terms):
    return plan(history, tables=False, **dict(zip(NAMES, terms, strict=True)))


def over_smoothing(history, terms):
    made = planned(history, terms)
    costs = {row["name"]: row["cost"] for row in made.comparison}
    return costs[made.recommended] / costs["smoothing"]


def real_sales(folder):
    rows = []
    for name, (shop, columns, known) in CASES.items():
        file = Path(folder) / f"{shop}_daily_demand.csv"
        histories = [read_history(file, column=column, known=known) for column in columns]
        ratios = [[over_smoothing(history, terms) for history in histories] for terms in TERMS]
        rows.append([name, *(f"{geometric_mean(each):.2f} ({max(each):.2f})" for each in ratios)])
    return Table(["sales", *(f"shelf life {terms[0]}" for terms in TERMS)], rows)


def slow_seller(kind, seed):
    """Demand and terms. Half of the series drift, and half have a weekly pattern."""
    generator = np.random.default_rng([seed, SLOW_KINDS.index(kind)])
    days = pd.date_range("2022-01-03", periods=generator.integers(150, 701))
    drift = generator.choice([0, 0.02]) * generator.standard_normal(len(days)).cumsum()
    weekly = generator.choice([0, 0.4]) * generator.standard_normal(7)[days.day_of_week]
    chance = np.exp(generator.uniform(np.log(0.05), np.log(0.5)) + drift + weekly)
    if kind == "intermittent":
        sizes = 1 + generator.poisson(generator.uniform(0, 4), len(days))
    else:
        sizes = np.ceil(generator.lognormal(generator.uniform(0.5, 2), 0.8, len(days)))
    demand = pd.Series(sizes * (generator.random(len(days)) < chance), days)
    life, lead = generator.choice([2, 3, 5, 7, 14]), generator.choice([0, 1, 1, 2])
    costs = generator.uniform(30, 100), 1, generator.choice([0, 0.02])
    return demand, (int(life), int(lead), *map(float, costs))


def daily_costs(demand, terms, orders=None, levels=(0,)):
    """`[day, level]` from an empty shelf, under the given orders or else each fixed level. It
    shares no code with the planner."""
    life, lead, shortage, waste, holding = terms
    units, costs = np.zeros((len(levels), lead + life)), []  # newest first
    for day, wanted in enumerate(demand):
        units[:, 0] = np.maximum(levels - units.sum(1), 0) if orders is None else orders[day]
        shelf = units[:, lead:]
        short = np.maximum(wanted - shelf.sum(1), 0)
        shelf -= np.clip(wanted - (shelf[:, ::-1].cumsum(1)[:, ::-1] - shelf), 0, shelf)
        costs.append(shortage * short + waste * shelf[:, -1] + holding * shelf[:, :-1].sum(1))
        units = np.pad(units[:, :-1], ((0, 0), (1, 0)))
    return np.array(costs)


def over_fixed_level(demand, terms):
    """The plan's cost on its test days, over that of the best level for all earlier days."""
    with TemporaryDirectory() as folder:
        demand.to_csv(file := Path(folder) / "sales.csv", index_label="date", header=["units"])
        made = planned(read_history(file), terms)
    days = made.choice.replays[made.recommended][: demand.index[-1]]
    tested = days.index >= days["scored"].idxmax()  # with any day that the plan left out
    earlier, later = demand[demand.index < days.index[tested][0]], demand[days.index]
    levels = np.arange(3 * earlier.max() + 1)
    best = daily_costs(earlier, terms, levels=levels)[WARMUP_DAYS:].sum(0).argmin()
    own = daily_costs(later, terms, days["order"].to_numpy())[tested].sum()
    fixed = daily_costs(later, terms, levels=levels[[best]])[tested].sum()
    return max(own, 1) / max(fixed, 1)  # a test may cost nothing, so one wasted unit is the least


def slow_sellers():
    rows = []
    for kind in SLOW_KINDS:
        ratios = np.zeros(len(SLOW_SEEDS))
        for i, seed in enumerate(SLOW_SEEDS):
            ratios[i] = over_fixed_level(*slow_seller(kind, seed))
            print(f"{kind} {seed}: {ratios[i]:.2f}", file=sys.stderr)
        figures = geometric_mean(ratios), np.median(ratios), ratios.max()
        rows.append([kind, len(ratios), *(f"{x:.2f}" for x in figures), (ratios > 1.3).sum()])
    return Table(["demand", "series", "geometric mean", "median", "worst", "above 1.3"], rows)


def publish(section, table):
    print(table.text())
    write_section(PAGE, section, table.markdown())


if __name__ == "__main__":
    publish("slow-sellers", slow_sellers())
    if len(sys.argv) > 1:
        publish("real", real_sales(sys.argv[1]))
