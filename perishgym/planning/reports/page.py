"""A plan as one page."""

from perishgym.planning.outcome import Outcome
from perishgym.planning.reports import text


def page(plan: Outcome) -> str:
    from perishgym.display.pages import render_page
    from perishgym.planning.reports import figures

    alerts = list(text.alerts(plan))
    return render_page(
        "plan.html",
        "perishgym.planning.reports",
        plan=plan,
        alerts=alerts,
        notes=[note for note in plan.warnings + plan.advice.warnings if note not in alerts],
        order=text.what_to_order(plan),
        saving=text.saving(plan),
        service=text.service(plan),
        scope=text.scope(plan),
        policies=text.policy_table(plan.comparison, plan.fit.history.period),
        figures=[figures.forecast_figure(plan), figures.flows_figure(plan)],
        curve=plan.choice.curve and figures.curve_figure(plan),
    )
