"""Key performance indicators, from flows summed over a run."""

from perishgym.models.arrays import Array, Info, Namespace

FLOWS = ("demand", "shortage", "waste", "received", "holding")


def tally(xp: Namespace, flows: Info) -> Info:
    """What one period adds to the totals."""
    return {name: flows[name] for name in FLOWS} | {"orders": 1 * (flows["order"] > 0)}


def indicators(xp: Namespace, totals: Info, periods: Array) -> Info:
    """Shares lie between 0 and 1. With no demand all of it is met, and with no delivery none
    of it is wasted."""
    return {
        "service_level": 1 - totals["shortage"] / xp.maximum(totals["demand"], 1e-30),
        "waste": xp.where(totals["received"] > 0, totals["waste"], 0)
        / xp.maximum(totals["received"], 1e-30),
        "holding": totals["holding"] / xp.maximum(periods, 1),
        "order_frequency": totals["orders"] / xp.maximum(periods, 1),
    }
