"""A plan as one page."""

import numpy as np

from perishgym.planning.outcome import Outcome
from perishgym.planning.reports.text import policy_table, saving, scope, what_to_order

_SHOWN_DAYS = 70


def _figure(plan: Outcome) -> str:
    from perishgym.display import plots

    figure, (told, done) = plots.new_figure(2, 1, (10, 5.2), sharex=True)
    orderer, lead = plan.choice.orderer, plan.terms.lead_time
    days = plan.choice.replays[plan.recommended].tail(_SHOWN_DAYS)
    mornings = np.arange(len(orderer.history.demand))[-len(days) :]
    ahead = np.minimum(lead, mornings)
    paths = [
        orderer.forecasts.paths(day - k, k + 1)[:, k]
        for day, k in zip(mornings, ahead, strict=True)
    ]
    low, high = np.transpose([np.quantile(each, (0.1, 0.9)) for each in paths])
    told.fill_between(
        days.index,
        low,
        high,
        color=plots.GREEN,
        alpha=0.18,
        linewidth=0,
        label="four times in five",
    )
    told.plot(days.index, [each.mean() for each in paths], color=plots.GREEN, label="forecast")
    told.plot(
        days.index,
        orderer.history.demand[days.index],
        "o",
        color="black",
        markersize=3,
        label="demand",
    )
    told.set(
        title="The forecast when each order was due, against demand",
        ylim=(0, 1.18 * told.get_ylim()[1]),
    )
    width = 0.8 * (orderer.days[1] - orderer.days[0]).days
    done.bar(days.index, days["received"], width, color=plots.GREEN, alpha=0.6, label="delivered")
    done.bar(days.index, -days["waste"], width, color=plots.ORANGE, label="wasted")
    done.bar(days.index, -days["shortage"], width, -days["waste"], color=plots.GREY, label="short")
    done.use_sticky_edges = False
    done.set(title="What the recommended policy would have done", ymargin=0.2)
    plots.date_axis(done)
    for panel in (told, done):
        panel.set_ylabel("units")
        panel.legend(frameon=False, ncols=3, loc="upper left", fontsize=9)
    return plots.inline_svg(figure)


def page(plan: Outcome) -> str:
    from perishgym.display.pages import render_page

    return render_page(
        "plan.html",
        plan=plan,
        order=what_to_order(plan),
        saving=saving(plan),
        scope=scope(plan),
        policies=policy_table(plan.comparison, plan.fit.history.period),
        figure=_figure(plan),
    )
