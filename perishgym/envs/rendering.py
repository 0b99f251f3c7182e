"""Pictures of the pipeline and of the stock by age."""

from typing import NamedTuple

import numpy as np

from perishgym.models.arrays import Array, State
from perishgym.models.base import Model
from perishgym.models.layout import WEEKDAYS

RENDER_MODES = ["ansi", "rgb_array"]

_TRANSIT, _FRESH, _OLD = (150, 160, 175), (40, 140, 110), (220, 110, 50)


class Bar(NamedTuple):
    label: str
    units: float
    colour: tuple[int, ...]


def _bars(model: Model, state: State) -> list[Bar]:
    bars, products = [], model.products(state)
    for letter, (in_transit, stock) in zip("ABCDEFGH", products, strict=False):
        prefix = f"{letter}: " if len(products) > 1 else ""
        for i, units in enumerate(in_transit):
            label = f"arrives in {len(in_transit) - i}" if model.lead_time else "in transit"
            bars.append(Bar(prefix + label, float(units), _TRANSIT))
        for i, units in enumerate(stock):
            label = f"life left {len(stock) - i}" if model.perishable else "on hand"
            shade = np.add(_FRESH, np.subtract(_OLD, _FRESH) * i / max(len(stock) - 1, 1))
            bars.append(Bar(prefix + label, float(units), tuple(shade.astype(int).tolist())))
    return bars


def entry_names(model: Model) -> list[str]:
    """A label for each entry of the inventory."""
    return [bar.label for bar in _bars(model, model.starts()[0])]


def render(model: Model, state: State, mode: str | None) -> str | Array | None:
    if mode is None:
        return None
    title = model.name
    if model.has_clock:
        title += f", period {int(state[0])}" if model.terminates else f", {WEEKDAYS[int(state[0])]}"
    bars = _bars(model, state)
    longest = max([*model.inventory(tuple(model.usual_range[1]))[: len(bars)], 1])
    shares = [min(abs(bar.units) / longest, 1) for bar in bars]
    if mode == "ansi":
        rows = zip(bars, shares, strict=True)
        lines = [f"{bar.label:>16} {bar.units:6.4g} {'#' * round(30 * s)}" for bar, s in rows]
        return "\n".join([title, *lines]) + "\n"

    from PIL import Image, ImageDraw

    image = Image.new("RGB", (400, 48 + 24 * len(bars) + 8 * (len(bars) % 2)), "white")
    pen = ImageDraw.Draw(image)
    pen.text((12, 10), title, "black", font_size=15)
    for row, (bar, share) in enumerate(zip(bars, shares, strict=True)):
        top, right = 40 + 24 * row, 120 + round(230 * share)
        pen.text((12, top), bar.label, "black", font_size=13)
        pen.rectangle((120, top, right, top + 17), bar.colour)
        pen.text((right + 6, top), f"{bar.units:.4g}", "black", font_size=13)
    return np.array(image)
