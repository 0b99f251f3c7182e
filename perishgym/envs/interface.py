"""What a policy sees and does: spaces, and the conversions between them and a model's arrays."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from perishgym.envs.rendering import entry_names
from perishgym.errors import InputError
from perishgym.models import fields
from perishgym.models.arrays import Array, Namespace, State, as_index
from perishgym.models.base import Model
from perishgym.models.varying import Varying


@dataclass(frozen=True)
class Interface:
    observation_space: spaces.Box
    action_space: spaces.Space[Any]
    usual_range: tuple[Array, Array]
    names: tuple[str, ...]


def box(low: Array, high: Array) -> spaces.Box:
    return spaces.Box(np.asarray(low, "float32"), np.asarray(high, "float32"), dtype=np.float32)


def discrete(sizes: tuple[int, ...]) -> spaces.Space[Any]:
    return spaces.Discrete(sizes[0]) if len(sizes) == 1 else spaces.MultiDiscrete(list(sizes))


def sizes_of(space: spaces.Space[Any]) -> Array:
    """The number of choices: one number, or one for each product."""
    if isinstance(space, spaces.MultiDiscrete):
        return space.nvec
    if isinstance(space, spaces.Discrete):
        return int(space.n)
    raise InputError(f"This needs whole-number actions, and the environment takes {space}.")


def observation_names(model: Model) -> tuple[str, ...]:
    if isinstance(model, Varying):
        return (*observation_names(model.base), *(name for name, _, _ in model.ranges))
    names = [f"entry_{i}" for i in range(len(model.highs))]
    if model.has_clock:
        names[0] = "weekday" if model.periods == 7 and not model.terminates else "period"
    places = [i for part in model.products(tuple(range(len(names)))) for i in sum(part, ())]
    for place, label in zip(places, entry_names(model), strict=True):
        names[place] = label.lower().replace(":", "").replace(" ", "_")
    return tuple(getattr(model, "observation_names", names))


def interface_of(model: Model) -> Interface:
    space, names = box(model.lows, model.highs), observation_names(model)
    return Interface(space, discrete(model.action_sizes), model.usual_range, names)


def to_state(xp: Namespace, model: Model, observation: Array) -> State:
    columns = tuple(observation[..., i] for i in range(observation.shape[-1]))
    return tuple(as_index(xp, x) for x in columns) if model.whole_units else columns


def to_action(model: Model, orders: Array) -> Array:
    """From the action space's form, with a last axis for several products, to one number."""
    products = len(model.action_sizes)
    if products == 1:
        return orders
    return model.join_orders(tuple(orders[..., i] for i in range(products)))


def to_orders(xp: Namespace, model: Model, action: Array) -> Array:
    return action if len(model.action_sizes) == 1 else xp.stack(model.split_action(action), -1)


def allowed(xp: Namespace, sizes: Array, orders: Array) -> Array:
    inside = (orders >= 0) & (orders < xp.asarray(sizes))
    return inside & (orders == xp.round(orders)) if orders.dtype.kind == "f" else inside


def check_actions(space: spaces.Space[Any], actions: Any, batch: tuple[int, ...] = ()) -> Array:
    """The actions as an array, or an error if one is outside the space of a single environment."""
    array, shape = np.asarray(actions), (*batch, *(space.shape or ()))
    if array.shape != shape or array.dtype.kind not in "iuf":
        raise InputError(f"An action for {space} must be numbers of shape {shape}: {actions!r}")
    if isinstance(space, spaces.Box):
        valid = (array >= space.low) & (array <= space.high)
    else:
        valid = allowed(np, sizes_of(space), array)
    if not valid.all():
        raise InputError(f"The action {array[~valid][0]} is outside the action space {space}.")
    return array if isinstance(space, spaces.Box) else array.astype("int32")


def has_limit(model: Model) -> bool:
    """Whether some state cuts orders."""
    model = model.base if isinstance(model, Varying) else model
    return model.max_position is not None or type(model).room is not Model.room


def action_mask(xp: Namespace, model: Model, state: State, batch: tuple[int, ...]) -> Array:
    """True for each order that is not cut; for several products, their masks end to end."""
    orders = np.concatenate([np.arange(size) for size in model.action_sizes])
    room = xp.broadcast_to(xp.asarray(model.room(xp, state)), batch)
    return orders <= room[..., None]


def masks_by_room(model: Model) -> Array:
    """`[room, order]`: every possible mask, in the type that `Space.sample` takes."""
    return np.tri(model.num_actions, dtype="int8")


def all_choices(space: spaces.Space[Any]) -> Array:
    """Every action of a discrete space, in row-major order."""
    sizes = sizes_of(space)
    choices = np.indices(np.ravel(sizes).tolist()).reshape(np.size(sizes), -1).T
    return choices.reshape(-1, *np.shape(sizes)) + getattr(space, "start", 0)


def check_history(model: Model, history: Any) -> Array:
    """The demands to replay, or None."""
    if history is None:
        return None
    if "demand" not in model.chances and not model.terminates:
        raise InputError(
            f"{model.name} has no single stream of demand that a history could replay."
        )
    entry = fields.whole(0, 10**9) if model.whole_units else fields.real()
    return np.array(fields.listed(entry, 1, 10**6)("demand_history", history), model.state_dtype)
