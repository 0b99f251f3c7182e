"""Tests why our results differ from Stranieri et al. (2025), for docs/reference/papers.md.

It takes some minutes. Name tables on the command line to write only those.
"""

import sys
from bisect import bisect_left
from functools import cache, partial
from itertools import product

import numpy as np
from sections import write_section

import perishgym
from perishgym.display.tables import Table
from perishgym.leaderboard import lookup
from perishgym.models.chance import AtMean

OUT, PIL = "order-up-to", "projected-inventory"
BOARD = {row["instance"]: row for row in lookup() if row["env"] == "Pharma-v0"}
PAPERS_RUNS = 2000
TUNING_RUNS = 256  # enough on the long instances, where a run has 240 periods

# The paper's Table 2: the mean costs of its four policies.
TABLE_2 = {
    instance: dict(zip((OUT, PIL, "ppo", "planner"), costs, strict=True))
    for instance, costs in {
        "long-y0-b100": (19392, 21457, 17594, 120538),
        "long-y5-b100": (20853, 23752, 18861, 100968),
        "long-y10-b100": (22588, 26349, 18608, 77477),
        "long-y0-b1000": (28182, 31824, 25125, 120538),
        "long-y5-b1000": (29796, 34195, 28069, 100968),
        "long-y10-b1000": (30847, 36755, 29319, 80613),
    }.items()
}
# Its Table 4: the best safety stocks by shelf life and waste cost, for each shortage cost.
SHORTAGE_COSTS = (10, 50, 100, 1000)
TABLE_4 = {
    (2, 2): {OUT: (2, 5, 6, 8), PIL: (3, 4, 5, 7)},
    (2, 4): {OUT: (2, 5, 5, 8), PIL: (2, 4, 5, 7)},
    (3, 2): {OUT: (3, 5, 6, 8), PIL: (3, 5, 6, 8)},
    (3, 4): {OUT: (3, 5, 6, 8), PIL: (3, 5, 6, 8)},
    (4, 2): {OUT: (3, 5, 6, 8), PIL: (3, 6, 6, 8)},
    (4, 4): {OUT: (3, 5, 6, 8), PIL: (3, 6, 6, 8)},
}

# Other forecasts, as a share of the peak, from the share of the horizon that has passed.
SHAPES = {
    "bell": lambda u: np.exp(-0.5 * ((u - 0.5) / 0.15) ** 2),
    "plateau": lambda u: np.interp(u, [0, 0.15, 0.85, 1], [0, 1, 1, 0]),
}
FORECASTS = ("built-in", *SHAPES)

published_rule = partial(perishgym.train, as_published=True, progress=False)


def pharma(instance, shape="built-in", rounded=False):
    forecast = np.array(perishgym.make("Pharma-v0", instance=instance)[0].model.forecast)
    if shape in SHAPES:
        forecast = forecast.max() * SHAPES[shape](np.arange(1, len(forecast) + 1) / len(forecast))
    forecast = forecast.round() if rounded else forecast
    return perishgym.make("Pharma-v0", instance=instance, forecast=forecast.tolist())[0]


def stored(instance, agent):
    return next(entry for entry in BOARD[instance]["agents"] if entry["name"] == agent)


def cost(env, policy, runs=PAPERS_RUNS):
    """Every policy meets the same random numbers."""
    return -perishgym.evaluate(env, policy, method="simulated", runs=runs, progress=False).value


def first_minimum(cost_of, candidates):
    best, lowest = candidates[0], np.inf
    for candidate in candidates:
        if (value := cost_of(candidate)) > lowest:
            break
        best, lowest = candidate, value
    if best in (candidates[0], candidates[-1]):
        raise ValueError(f"The lowest cost lies on an edge of {candidates}.")
    return best


def excess(value, other):
    return f"{round(100 * (value / other - 1)):+d}%"


def pharma_safety_stocks():
    def default(instance, agent):
        return stored(instance, agent)["parameters"]["safety_stock"]

    def tuned(instance, agent, shift=0, **forecast):
        env = pharma(instance, **forecast)
        rule = partial(published_rule, env, agent)
        return first_minimum(lambda stock: cost(env, rule(safety_stock=stock - shift)), range(15))

    variants = {
        ("default", "built-in"): default,
        ("published", "built-in"): tuned,
        # Half a unit less, rounded up, is the nearest unit.
        ("published, but rounding to the nearest unit", "built-in"): partial(tuned, shift=0.5),
        ("published", "built-in, in whole units"): partial(tuned, rounded=True),
    }
    rows = []
    for labels, safety_stock in variants.items():
        above = np.array(
            [
                safety_stock(f"short-peak-m{m}-w{w}-b{b}", agent) - theirs
                for ((m, w), rules), agent in product(TABLE_4.items(), (OUT, PIL))
                for b, theirs in zip(SHORTAGE_COSTS, rules[agent], strict=True)
            ]
        )
        counts = [str((np.sign(above) == sign).sum()) for sign in (0, -1, 1)]
        rows.append([*labels, *counts, str(abs(above).max())])
    return Table(["rules", "forecast", "equal", "lower", "higher", "largest difference"], rows)


def pharma_gaps():
    rows = []
    for life in (2, 4):
        instance = f"short-proportional-m{life}-w2-b1000"
        optimum = BOARD[instance]["optimal"]
        gaps = [excess(stored(instance, agent)["value"], optimum) for agent in (OUT, PIL)]
        rows.append(["default", "built-in", str(life), *gaps])
        for shape in FORECASTS:
            env = pharma(instance, shape)
            value = perishgym.solve(env, progress=False).value if shape in SHAPES else optimum
            rules = [published_rule(env, agent, runs=PAPERS_RUNS) for agent in (OUT, PIL)]
            gaps = [excess(cost(env, rule, 50_000), -value) for rule in rules]
            rows.append(["published", shape, str(life), *gaps])
    return Table(["rules", "forecast", "shelf life", OUT, PIL], rows)


def by_long_instance(heading, cells):
    header = [heading, *(instance.removeprefix("long-") for instance in TABLE_2)]
    return Table(header, [[label, *map(cell, TABLE_2)] for label, cell in cells.items()])


def pharma_projection():
    def published(shape, instance):
        env = pharma(instance, shape)
        return excess(*(cost(env, published_rule(env, a, runs=TUNING_RUNS)) for a in (PIL, OUT)))

    cells = {
        "the paper": lambda i: excess(TABLE_2[i][PIL], TABLE_2[i][OUT]),
        "default, built-in": lambda i: excess(stored(i, PIL)["value"], stored(i, OUT)["value"]),
    }
    cells |= {f"published, {shape}": partial(published, shape) for shape in FORECASTS}
    return by_long_instance("rules, forecast", cells)


def fixed_plan(env, extra):
    """The orders that the planner would place if demand and yield always met their means."""
    planner, model = published_rule(env, "planner", extra_safety_stock=extra), env.model
    state, at_mean, orders = model.starts()[0], AtMean(np, model.chances), []
    for _ in range(model.periods):
        orders.append(planner(np.array(state)))
        state = model.step(np, state, orders[-1], at_mean)[0]
    return lambda observations: np.array(orders)[np.asarray(observations)[:, 0].astype(int)]


def pharma_planner():
    # The paper's plan was made for the first instance, and then used unchanged on the others.
    made_for, dearer = "long-y10-b100", "long-y10-b1000"
    plan, extras = cache(partial(fixed_plan, pharma(made_for))), range(-100, 1000, 20)

    @cache
    def plan_cost(instance, extra):
        return cost(pharma(instance), plan(extra))

    def as_cautious_as_theirs(extra):
        """The instances differ only in the shortage cost, so the costs reveal the lost sales."""
        theirs = TABLE_2[dearer]["planner"] - TABLE_2[made_for]["planner"]
        return plan_cost(dearer, extra) - plan_cost(made_for, extra) <= theirs

    def reacting(instance, **options):
        env = pharma(instance)
        return cost(env, published_rule(env, "planner", **options))

    cheapest = first_minimum(partial(plan_cost, made_for), extras)
    cautious = extras[bisect_left(extras, True, key=as_cautious_as_theirs)]
    costs = {
        "reacts, tuned": partial(reacting, runs=TUNING_RUNS),
        "reacts, no extra stock": partial(reacting, extra_safety_stock=0),
        f"fixed, cheapest ({cheapest} extra units)": partial(plan_cost, extra=cheapest),
        f"fixed, cautious ({cautious} extra units)": partial(plan_cost, extra=cautious),
    }

    def times_ppo(cost_on, instance):
        return f"{cost_on(instance) / -stored(instance, 'ppo')['value']:.2f}"

    cells = {"the paper": lambda i: f"{TABLE_2[i]['planner'] / TABLE_2[i]['ppo']:.2f}"}
    cells |= {label: partial(times_ppo, cost_on) for label, cost_on in costs.items()}
    return by_long_instance("planner", cells)


if __name__ == "__main__":
    tables = (pharma_planner, pharma_projection, pharma_gaps, pharma_safety_stocks)
    by_name = {table.__name__: table for table in tables}
    if unknown := set(sys.argv[1:]) - set(by_name):
        sys.exit(f"There is no table {min(unknown)}. Choose from {', '.join(by_name)}.")
    for name in sys.argv[1:] or by_name:
        print(f"Measuring {name}", flush=True)
        write_section("reference/papers.md", name, by_name[name]().markdown())
