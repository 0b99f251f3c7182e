"""A state as a shop sees it that counts its stock, but does not know the ages."""

from perishgym.models.arrays import State
from perishgym.models.base import Model


def groups(model: Model) -> list[tuple[int, ...]]:
    """For each entry that is shown, the entries of the state that it sums."""
    places = tuple(range(len(model.highs)))
    stocks = {own.stock[0]: own.stock for own in model.products(places) if own.stock}
    older = {place for stock in stocks.values() for place in stock[1:]}
    return [stocks.get(place, (place,)) for place in places if place not in older]


def without_ages(model: Model, state: State) -> State:
    return tuple(sum(state[place] for place in group) for group in groups(model))


def as_fresh(model: Model, shown: State) -> State:
    """A state that shows as `shown`, with all stock in the freshest cohort."""
    entries = {group[0]: entry for group, entry in zip(groups(model), shown, strict=True)}
    return tuple(entries.get(place, 0 * shown[0]) for place in range(len(model.highs)))
