"""Neural policies: their features, their layers, and the rule that runs them."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax.traverse_util import flatten_dict, unflatten_dict

from perishgym.models import ages
from perishgym.models.arrays import Array, State, matmul, stack
from perishgym.models.base import Model
from perishgym.models.chance import Draw
from perishgym.policy import Weights, rule
from perishgym.wrappers.observations import calendar, forecast, projected_stock

_FORBIDDEN = -1e9


class Mlp(nn.Module):
    widths: Sequence[int]
    outputs: int
    output_scale: float = 1.0

    @nn.compact
    def __call__(self, x: Array) -> Array:
        # A policy must take the same actions on a GPU, whose default precision is lower.
        dense = partial(nn.Dense, precision="highest")
        batch, x = x.shape[:-1], x.reshape(-1, x.shape[-1])  # gradients are 2.5 times as fast
        for width in self.widths:
            x = nn.relu(dense(width, kernel_init=nn.initializers.he_uniform())(x))
        small = nn.initializers.variance_scaling(self.output_scale**2, "fan_in", "uniform")
        return dense(self.outputs, kernel_init=small)(x).reshape(*batch, self.outputs)


def descended(optimiser: Any, gradient: Any, layers: Any, state: Any) -> tuple[Any, Any]:
    """The layers and the optimiser's state after one step."""
    change, state = optimiser.update(gradient, state)
    return optax.apply_updates(layers, change), state


def marks(**chosen: bool) -> Weights:
    """Keys among a network's weights that say which features it reads."""
    return {name: np.ones(()) for name, wanted in chosen.items() if wanted}


def raw_features(model: Model, marked: Weights, state: State, batch: tuple[int, ...]) -> Array:
    """The inventory, each product's position, and the time and the forecast if demand varies.

    With "projected", the stock at the order's arrival and its total take the inventory's place.
    """
    positions = stack(jnp, [product.position for product in model.products(state)], batch)
    if projected := "projected" in marked:
        stock = projected_stock(jnp, model, state, batch)
        parts = [stock, stock.sum(-1, keepdims=True), positions]
    elif ages.HIDDEN in marked:
        parts = [stack(jnp, model.inventory(ages.without_ages(model, state)), batch), positions]
    else:
        entries = model.condensed(jnp, state) if "condensed" in marked else model.inventory(state)
        parts = [stack(jnp, entries, batch), positions]
    if "no_forecast" in marked:
        parts.append(stack(jnp, calendar(model, state), batch))
    elif model.has_clock:
        ahead = forecast(jnp, model, state, batch)
        parts.append(ahead)
        if model.terminates:  # cover is a small difference between large numbers that drift
            cover = positions - ahead[..., : model.lead_time + 1].sum(-1, keepdims=True)
            arrival = ahead[..., model.lead_time, None]
            parts += [cover, stock.sum(-1, keepdims=True) - arrival] if projected else [cover]
    return jnp.concatenate(parts, -1)


def features(model: Model, weights: Weights, state: State, batch: tuple[int, ...]) -> Array:
    raw = raw_features(model, weights, state, batch)
    return jnp.clip((raw - weights["centre"]) / weights["scale"], -10, 10).astype("float32")


def standardising(raw: Array) -> Weights:
    """The weights that give these features a mean of 0 and a spread of 1."""
    rows = np.asarray(raw, "float32").reshape(-1, raw.shape[-1])
    return {"centre": rows.mean(0), "scale": np.maximum(rows.std(0), 0.25)}


def heads(model: Model, logits: Array, room: Array) -> list[Array]:
    """The logits of each product's order, with the orders that would be cut ruled out."""
    if len(model.action_sizes) > 1:
        return jnp.split(logits, np.cumsum(model.action_sizes)[:-1], -1)
    return [jnp.where(jnp.arange(model.num_actions) <= room[..., None], logits, _FORBIDDEN)]


def room_of(model: Model, state: State, batch: tuple[int, ...]) -> Array:
    return jnp.broadcast_to(model.room(jnp, state), batch).astype("int32")


def log_probability(model: Model, logits: list[Array], action: Array) -> Array:
    pairs = zip(logits, model.split_action(action), strict=True)
    return sum(
        (jax.nn.log_softmax(x) * jax.nn.one_hot(a, x.shape[-1], dtype=x.dtype)).sum(-1)
        for x, a in pairs
    )


def greedy(model: Model, logits: Array, room: Array) -> Array:
    action = model.join_orders(tuple(head.argmax(-1) for head in heads(model, logits, room)))
    return action.astype("int32")


def sampled(model: Model, logits: list[Array], draw: Draw) -> Array:
    def drawn(head: Array) -> Array:
        # On a CPU, this product is several times as fast as `cumsum` or an `argmax` over noise.
        up_to = matmul(
            jnp.exp(head - head.max(-1, keepdims=True)), np.tri(head.shape[-1], dtype="f").T
        )
        return (up_to < draw.uniform()[..., None].astype("float32") * up_to[..., -1:]).sum(-1)

    return model.join_orders(tuple(map(drawn, logits))).astype("int32")


def layers_in(weights: Weights) -> Any:
    return unflatten_dict({k: v for k, v in weights.items() if "/" in k}, sep="/")


def outputs(model: Model, weights: Weights, state: State, batch: tuple[int, ...]) -> Array:
    """Of the `Mlp` that the weights hold."""
    layers = layers_in(weights)
    *widths, last = (len(layers[f"Dense_{i}"]["bias"]) for i in range(len(layers)))
    return Mlp(widths, last).apply({"params": layers}, features(model, weights, state, batch))


@rule
def network(model: Model, weights: Weights, state: State) -> Array:
    batch = jnp.shape(state[0]) if state else ()
    return greedy(model, outputs(model, weights, state, batch), room_of(model, state, batch))


def as_weights(layers: Any, scaling: Weights) -> Weights:
    return dict(jax.device_get(flatten_dict(layers["params"], sep="/") | scaling))
