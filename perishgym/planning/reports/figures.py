"""A plan's charts, as SVG. Each is small enough to be read on a phone."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from perishgym.display import plots
from perishgym.planning.outcome import Outcome

_SHOWN_DAYS = 56
_SIZE = 4.8, 3.1  # inches


def _panel(title: str) -> tuple[Figure, Axes]:
    figure, (panel,) = plots.new_figure(1, 1, _SIZE)
    panel.set_title(title, fontsize=11)
    return figure, panel


def _finished(figure: Figure) -> str:
    figure.legend(frameon=False, ncols=3, loc="outside lower center", fontsize=9, columnspacing=1)
    return plots.inline_svg(figure)


def forecast_figure(plan: Outcome) -> str:
    figure, panel = _panel("Demand, and the forecast it was ordered on")
    orderer, count = plan.choice.orderer, len(plan.choice.replays[plan.recommended])
    days = np.arange(orderer.today)[-min(count, _SHOWN_DAYS) :]
    dates, ahead = orderer.days[days], np.minimum(plan.terms.lead_time, days)
    paths = [orderer.forecasts.paths(x - k, k + 1)[:, k] for x, k in zip(days, ahead, strict=True)]
    low, high = np.transpose([np.quantile(each, (0.1, 0.9)) for each in paths])
    panel.plot(dates, orderer.history.demand[dates], "ko", markersize=3, label="demand", zorder=3)
    panel.plot(dates, [each.mean() for each in paths], color=plots.GREEN, label="forecast")
    panel.fill_between(
        dates, low, high, color=plots.GREEN, alpha=0.18, linewidth=0, label="four times in five"
    )
    panel.set_ylabel("units")
    plots.date_axis(panel)
    return _finished(figure)


def flows_figure(plan: Outcome) -> str:
    figure, panel = _panel("What the plan would have done")
    days = plan.choice.replays[plan.recommended].tail(_SHOWN_DAYS)
    wasted, lost = -days["waste"], -days["waste"] - days["shortage"]
    for label, start, end, colour in (
        ("delivered", 0, days["received"], plots.GREEN),
        ("wasted", 0, wasted, plots.ORANGE),
        ("short", wasted, lost, plots.GREY),
    ):  # thick lines are drawn much faster than bars
        panel.vlines(days.index, start, end, colour, label=label, linewidth=4)
    panel.set_ylabel("units")
    plots.date_axis(panel)
    return _finished(figure)


def curve_figure(plan: Outcome) -> str:
    """Waste against service, near the service level that was asked for."""
    figure, panel = _panel("Waste against service on the test days")
    aim, own = plan.routine.service_level or 0, plan.comparison[0]
    points = np.array([(point["service_level"], point["waste"]) for point in plan.choice.curve])
    lowest = min(1 - max(5 * (1 - aim), 0.02), own["service_level"])
    first = max(int((points[:, 0] >= lowest).argmax()) - 1, 0)
    panel.plot(*points[first:].T, "o-", color=plots.GREEN, markersize=3, label="forecast")
    panel.plot(own["service_level"], own["waste"], "o", color=plots.ORANGE, label="this plan")
    panel.axvline(aim, color=plots.GREY, linestyle="--", linewidth=1, label="aim")
    panel.set(xlabel="demand met", ylabel="deliveries wasted")
    panel.locator_params(nbins=5)
    for axis in (panel.xaxis, panel.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    return _finished(figure)
