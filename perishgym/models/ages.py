"""A state as a shop sees it that counts its stock, but does not know the ages."""

from typing import cast

from perishgym.models.arrays import State
from perishgym.models.base import Model

Places = tuple[int, ...]


def product_places(model: Model) -> list[tuple[Places, Places]]:
    """Where each product's orders in transit and its stock lie in the state."""
    return cast(list[tuple[Places, Places]], model.products(tuple(range(len(model.highs)))))


def groups(model: Model) -> list[Places]:
    """For each entry that is shown, the entries of the state that it sums."""
    places = range(len(model.highs))
    stocks = {stock[0]: stock for _, stock in product_places(model) if stock}
    older = {place for stock in stocks.values() for place in stock[1:]}
    return [stocks.get(place, (place,)) for place in places if place not in older]


def without_ages(model: Model, state: State) -> State:
    return tuple(sum(state[place] for place in group) for group in groups(model))


def as_fresh(model: Model, shown: State) -> State:
    """A state that shows as `shown`, with all stock in the freshest cohort."""
    entries = {group[0]: entry for group, entry in zip(groups(model), shown, strict=True)}
    return tuple(entries.get(place, 0 * shown[0]) for place in range(len(model.highs)))
