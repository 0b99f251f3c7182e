"""A plan in words and as a table."""

from collections.abc import Iterator, Mapping
from typing import Any

from perishgym.display.tables import Table, amount_text
from perishgym.planning.advice import advice_for, day_text, units_text
from perishgym.planning.backtest import Score
from perishgym.planning.outcome import Outcome

NAMES = {
    "forecast": "ordering from the forecast",
    "smoothing": "weekday smoothing with a safety stock",
    "order-up-to": "a fixed order-up-to level",
    "anchored": "an order-up-to level with early replacement",
    "optimal": "the exact order table",
}


def _name(row: Score) -> str:
    return NAMES.get(row["name"], f"the rule {row['name']}")


def _doubt(row: Score) -> str:
    low, high = row["extra_cost_interval"]
    return "which could be chance" if low <= 0 <= high else "which is more than chance explains"


def table_verdict(rows: list[Score]) -> str:
    rival = min(rows[1:], key=lambda row: row["cost"])
    if abs(rival["extra_cost"]) < 1e-9:
        return f"The optimal policy and the rule {rival['name']} cost the same."
    winner, loser = "the optimal policy", f"the best simple rule, {rival['name']},"
    if rival["extra_cost"] < 0:
        winner, loser = f"the simple rule {rival['name']}", "the optimal policy"
    return (
        f"On the held-out days {winner} cost {abs(rival['extra_cost']):.2f} a day less than "
        f"{loser} did, {_doubt(rival)}."
    )


def saving(plan: Outcome) -> str:
    """Against the rival that turned out best, so that the claim is never flattering."""
    own, rival = plan.comparison[0], min(plan.comparison[1:], key=lambda row: row["cost"])
    period, extra = plan.fit.history.period, rival["extra_cost"]
    name = _name(rival)
    opening = (
        f"Over the {len(plan.replays[own['name']]):,} test {period}s, {_name(own)} would "
        f"have cost {amount_text(own['cost'])} a {period}"
    )
    if abs(extra) < 1e-9:
        return f"{opening}, the same as {name}."
    share = f" ({abs(extra) / rival['cost']:.0%})" if rival["cost"] else ""
    change = f"{amount_text(abs(extra))}{share} {'less' if extra > 0 else 'more'}"
    return f"{opening}. That is {change} than the best rival, {name}, {_doubt(rival)}."


def service(plan: Outcome) -> str:
    """What was reached under a service level; empty without one."""
    if not (level := plan.routine.service_level):
        return ""
    own, period = plan.comparison[0], plan.fit.history.period
    low, high = own["service_level_interval"]
    return (
        f"Aiming at {100 * level:g}% of demand, it met {own['service_level']:.2%} ({low:.2%} to "
        f"{high:.2%}) on the test {period}s, and wasted {own['waste']:.1%} of its deliveries. "
        f"Costs count a unit short as {plan.terms.shortage_cost:g}, which that aim implies."
    )


def alerts(plan: Outcome) -> Iterator[str]:
    """Where the test days speak against the recommended policy."""
    (own, *rivals), level = plan.comparison, plan.routine.service_level or 0
    period, enough = plan.fit.history.period, min(level, own["service_level"])
    if own["service_level_interval"][1] < level:
        yield (
            f"The service level of {100 * level:g}% was missed on the test {period}s: only "
            f"{own['service_level']:.2%} of demand was met, which is more than chance explains."
        )
    winners = [
        row
        for row in rivals
        if row["extra_cost_interval"][1] < -1e-9 and row["service_level"] >= enough
    ]
    if winners:
        best = min(winners, key=lambda row: row["cost"])
        yield (
            f"This plan lost clearly on the test {period}s: {_name(own)} cost "
            f"{amount_text(own['cost'])} a {period}, and {_name(best)} only "
            f"{amount_text(best['cost'])}. To order by that, say --policy {best['name']}."
        )


def what_to_order(plan: Outcome) -> list[str]:
    """The order, and what it rests on."""
    orderer, state, advice = plan.choice.orderer, plan.choice.last_state, plan.advice
    today = day_text(orderer.days[orderer.today], orderer.history.period)
    lines = [f"For {today}, order {advice.order:,}.", advice.why]
    if state.any():
        lines.append(
            f"That assumes the {units_text(state.sum())} units, on hand or on order, that the "
            f"backtest ends with. With none, order {advice_for(orderer, 0 * state).order:,}."
        )
    return lines


def scope(plan: Outcome) -> str:
    days, period = plan.replays[plan.recommended].index, plan.fit.history.period
    return (
        f"Chosen on {plan.fit.demand.days:,} {period}s, and tested on the {len(days):,} {period}s "
        f"from {days[0].date()} to {days[-1].date()}. Ranges are 95% intervals."
    )


def policy_table(rows: list[Score], period: str) -> Table:
    def cell(row: Mapping[str, Any], key: str, style: str) -> str:
        low, high = row[f"{key}_interval"]
        return f"{row[key]:{style}} ({low:{style}} to {high:{style}})"

    columns = {
        f"cost a {period}": ("cost", ".2f"),
        f"over {rows[0]['name']}": ("extra_cost", "+z.2f"),
        "demand met": ("service_level", ".1%"),
        "wasted": ("waste", ".1%"),
        f"{period}s with an order": ("order_frequency", ".0%"),
    }
    lines = [[row["name"], *(cell(row, *how) for how in columns.values())] for row in rows]
    lines[0][2] = ""
    return Table(["policy", *columns], lines)


def plan_text(plan: Outcome) -> str:
    table = policy_table(plan.comparison, plan.fit.history.period).text()
    parts = [*alerts(plan), " ".join(what_to_order(plan)), saving(plan), service(plan)]
    return "\n\n".join(filter(None, [*parts, scope(plan), table, str(plan.fit)]))
