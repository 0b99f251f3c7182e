"""Plans real sales histories, and writes the table of docs/how-to/planning.md.

Give it a folder with `yaz_daily_demand.csv` and `bakery_daily_demand.csv`, each with a `date`
column and one column for each product.
"""

import sys
from pathlib import Path
from statistics import geometric_mean

from sections import write_section

from perishgym.display.tables import Table
from perishgym.planning import plan, read_history

NAMES = ("shelf_life", "lead_time", "shortage_cost", "waste_cost", "holding_cost")
TERMS = [(1, 1, 3, 1, 0), (3, 1, 8, 3, 0.1), (14, 2, 5, 2, 0.05)]
BAKERY = "bakery", ("roll", "seeded_roll", "pretzel")
CASES = {
    "restaurant": ("yaz", ("fish", "chicken", "steak"), []),
    "bakery": (*BAKERY, []),
    "bakery, with holidays and promotions": (*BAKERY, ["is_holiday", "promotion"]),
}


def ratio(history, terms):
    made = plan(history, tables=False, **dict(zip(NAMES, terms, strict=True)))
    costs = {row["name"]: row["cost"] for row in made.comparison}
    return costs[made.recommended] / costs["smoothing"]


if __name__ == "__main__":
    rows = []
    for name, (shop, columns, known) in CASES.items():
        file = Path(sys.argv[1]) / f"{shop}_daily_demand.csv"
        histories = [read_history(file, column=column, known=known) for column in columns]
        ratios = [[ratio(history, terms) for history in histories] for terms in TERMS]
        rows.append([name, *(f"{geometric_mean(each):.2f} ({max(each):.2f})" for each in ratios)])
    table = Table(["sales", *(f"shelf life {terms[0]}" for terms in TERMS)], rows)
    print(table.text())
    write_section("how-to/planning.md", "real", table.markdown())
