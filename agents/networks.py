"""Neural policies: their features, their layers, and the rule that runs them."""

from collections.abc import Sequence
from functools import partial

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from perishgym.models.arrays import Array, State, stack
from perishgym.models.base import Model
from perishgym.models.compiled import Stepper, run_keys
from perishgym.models.tracing import traceable
from perishgym.policy import Policy, Weights, rule
from perishgym.wrappers.observations import forecast, projected_stock

_FORBIDDEN = -1e9


class Mlp(nn.Module):
    widths: Sequence[int]
    outputs: int
    output_scale: float = 1.0

    @nn.compact
    def __call__(self, x: Array) -> Array:
        # A policy must take the same actions on a GPU, whose default precision is lower.
        dense = partial(nn.Dense, precision="highest")
        for width in self.widths:
            x = nn.relu(dense(width, kernel_init=nn.initializers.he_uniform())(x))
        small = nn.initializers.variance_scaling(self.output_scale**2, "fan_in", "uniform")
        return dense(self.outputs, kernel_init=small)(x)


def raw_features(model: Model, state: State, batch: tuple[int, ...], projected: bool) -> Array:
    """The inventory, each product's position, and the forecast and time if demand varies. With
    `projected`, the stock at the order's arrival and its total take the inventory's place."""
    positions = stack(jnp, [product.position for product in model.products(state)], batch)
    if projected:
        stock = projected_stock(jnp, model, state, batch)
        parts = [stock, stock.sum(-1, keepdims=True), positions]
    else:
        parts = [stack(jnp, model.inventory(state), batch), positions]
    if model.has_clock:
        ahead = forecast(jnp, model, state, batch)
        parts.append(ahead)
        if model.terminates:  # cover is a small difference between large numbers that drift
            cover = positions - ahead[..., : model.lead_time + 1].sum(-1, keepdims=True)
            arrival = ahead[..., model.lead_time, None]
            parts += [cover, stock.sum(-1, keepdims=True) - arrival] if projected else [cover]
    return jnp.concatenate(parts, -1)


def features(model: Model, weights: Weights, state: State, batch: tuple[int, ...]) -> Array:
    raw = raw_features(model, state, batch, projected="projected" in weights)
    return jnp.clip((raw - weights["centre"]) / weights["scale"], -10, 10)


def normalisation(model: Model, projected: bool) -> Weights:
    """The mean and spread of the features while orders scatter around the mean demand. The key
    "projected" marks which features they are."""

    @jax.jit
    def measure(model: Model, keys: Array) -> tuple[Array, Array]:
        stepper, batch = Stepper(model), keys.shape[1:]
        means = stepper.model.mean_demand(jnp)

        def period(state: State, time: Array) -> tuple[State, Array]:
            draw, orders = stepper.draw(keys, time), []
            due = means[model.period(jnp, state, model.lead_time)] / model.batch_size
            for i, size in enumerate(model.action_sizes):
                wanted = due[..., i] * (0.5 + draw.uniform()) + draw.uniform()
                orders.append(jnp.clip(wanted, 0, size - 1).astype("int32"))
            after = stepper.step(state, model.join_orders(tuple(orders)), draw)[0]
            return after, raw_features(stepper.model, state, batch, projected)

        periods = model.periods if model.terminates else 100
        seen = jax.lax.scan(period, stepper.start(keys), jnp.arange(periods))[1]
        return seen.mean((0, 1)), seen.std((0, 1))

    centre, scale = (np.asarray(x, "float32") for x in measure(traceable(model), run_keys(0, 128)))
    marker = {"projected": np.ones(())} if projected else {}
    return {"centre": centre, "scale": np.maximum(scale, 0.25)} | marker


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


@rule
def network(model: Model, weights: Weights, state: State) -> Array:
    layers = unflatten_dict({k: v for k, v in weights.items() if "/" in k}, sep="/")
    *widths, outputs = (len(layers[f"Dense_{i}"]["bias"]) for i in range(len(layers)))
    batch = jnp.shape(state[0]) if state else ()
    logits = Mlp(widths, outputs).apply({"params": layers}, features(model, weights, state, batch))
    orders = heads(model, logits, room_of(model, state, batch))
    return model.join_orders(tuple(head.argmax(-1) for head in orders))


def network_policy(
    agent: str, model: Model, layers: Weights, scaling: Weights, settings: Weights
) -> Policy:
    weights = flatten_dict(jax.device_get(layers["params"]), sep="/") | scaling
    return Policy(agent, model, network, weights, settings)
