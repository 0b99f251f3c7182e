"""Key performance indicators, from flows summed over a run."""

from collections.abc import Mapping

import numpy as np

from perishgym.errors import InputError
from perishgym.models.arrays import Array, Arrays, Info, Namespace

FLOWS = ("demand", "shortage", "waste", "received", "holding")


def check_flows(info: Info) -> None:
    if missing := [name for name in (*FLOWS, "order") if name not in info]:
        raise InputError(
            f"The info that step returns is missing {', '.join(map(repr, missing))}, which the "
            "KPIs and the agents need. A flow that the model does not have is 0."
        )


def tally(xp: Namespace, flows: Mapping[str, Array]) -> Arrays:
    """What one period adds to the totals."""
    check_flows(flows)
    return {name: flows[name] for name in FLOWS} | {"orders": 1 * (flows["order"] > 0)}


def indicators(xp: Namespace, totals: Mapping[str, Array], periods: Array) -> Arrays:
    """Shares lie between 0 and 1. With no demand all of it is met, and with no delivery none
    of it is wasted. A total has the axes of `periods`, and one more if it is by product."""

    def ratio(part: Array, whole: Array) -> Array:
        if np.ndim(part) < np.ndim(whole):
            whole = whole.sum(-1)
        elif np.ndim(part) > np.ndim(whole):
            whole = whole[..., None]
        return xp.where(whole > 0, part, 0) / xp.maximum(whole, 1e-30)

    periods = xp.asarray(periods)
    return {
        "service_level": 1 - ratio(totals["shortage"], totals["demand"]),
        "waste": ratio(totals["waste"], totals["received"]),
        "holding": ratio(totals["holding"], periods),
        "order_frequency": ratio(totals["orders"], periods),
    }
