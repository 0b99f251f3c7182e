"""Compiled simulation. Runs with the same seed see the same demands, whatever the policy."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import stdtrit

from perishgym.evaluation.actors import Actor
from perishgym.evaluation.views import INVALID, refuse_action
from perishgym.models import kpis
from perishgym.models.arrays import Array, Info
from perishgym.models.base import Model
from perishgym.models.compiled import Stepper, run_keys
from perishgym.models.tracing import traceable
from perishgym.policy import Rule
from perishgym.solvers import devices
from perishgym.system.progress import Advance, show_progress

RUNS_PER_DEVICE = 2048  # on a CPU, a batch that stays in the cache


@dataclass(frozen=True)
class Simulation:
    """The result of `simulate`.

    Attributes:
        mean: the mean of `returns`.
        standard_deviation: their standard deviation.
        interval: the 95% interval of the mean.
        kpis: the service level, waste, holding and order frequency, each a mean over the runs.
        returns: one discounted return for each run.
    """

    mean: float
    standard_deviation: float
    interval: tuple[float, float]
    kpis: dict[str, float]
    returns: Array = field(repr=False)


def confidence_interval(samples: Array) -> tuple[float, float]:
    half = stdtrit(len(samples) - 1, 0.975) * samples.std(ddof=1) / len(samples) ** 0.5
    return float(samples.mean() - half), float(samples.mean() + half)


def _start(stepper: Stepper, keys: Array, flows: bool) -> Any:
    state, action = stepper.start(keys), jnp.zeros(keys.shape[1], "int32")
    _, reward, info = stepper.step(state, action, stepper.draw(keys, 0))
    totals = {"return": reward} | (kpis.tally(jnp, info) if flows else {})
    return state, jax.tree.map(lambda x: jnp.zeros(x.shape, "float32"), totals), action


def _advance(
    stepper: Stepper, keys: Array, warmup: Array, time: Array, carry: Any, action: Array
) -> Any:
    state, totals, least = carry
    state, reward, info = stepper.step(state, jnp.maximum(action, 0), stepper.draw(keys, time))
    weight = jnp.float32(stepper.model.discount) ** jnp.maximum(time - warmup, 0).astype("float32")
    added = kpis.tally(jnp, info) | {"return": weight * reward}
    totals = {
        name: sum_ + jnp.where(time >= warmup, added[name], 0) for name, sum_ in totals.items()
    }
    return state, totals, jnp.minimum(least, action)


@partial(jax.jit, static_argnames=("rule", "flows"))
def roll_out(
    rule: Rule, model: Model, operands: Any, keys: Array, warmup: int, end: int, *, flows: bool
) -> tuple[Info, Array]:
    """Each run's totals after the warm-up, and its least action.

    Without `flows` there is only the return, from expected rewards, which is all tuning needs.
    """
    stepper = Stepper(model, expected=not flows)
    act = partial(rule, operands[0], operands[1])

    def period(time: Array, carry: Any) -> Any:
        action = jnp.broadcast_to(act(carry[0]).astype("int32"), keys.shape[1:])
        return _advance(stepper, keys, warmup, time, carry, action)

    _, totals, least = jax.lax.fori_loop(0, end, period, _start(stepper, keys, flows))
    return totals, least


@partial(jax.jit, static_argnums=0)
def _start_once(flows: bool, model: Model, keys: Array) -> Any:
    return _start(Stepper(model), keys, flows)


@partial(jax.jit, static_argnums=0)
def _advance_once(flows: bool, model: Model, *arguments: Any) -> Any:
    return _advance(Stepper(model, expected=not flows), *arguments)


def in_batches(work: Callable[[Array], Any], count: int, advance: Advance | None = None) -> Any:
    """Join the results of `work(indices)` over equal batches that cover `range(count)`.

    XLA keeps one CPU core on a batch of this size, so batches run in threads.
    """
    size = RUNS_PER_DEVICE * jax.local_device_count()
    batches = [np.minimum(np.arange(i, i + size), count - 1) for i in range(0, count, size)]
    threads = devices.cores() if jax.local_device_count() == 1 else 1
    results = []
    with ThreadPoolExecutor(threads) as pool:
        for result in pool.map(lambda batch: jax.device_get(work(batch)), batches):
            results.append(result)
            if advance:
                advance(len(results) / len(batches), "")
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)


def spread(array: Array) -> Array:
    """Divide the last axis, which counts runs, over this process's devices."""
    return jax.device_put(array, devices.sharding(array.ndim - 1, local=True))


def run(
    model: Model,
    actor: Actor,
    runs: int,
    warmup: int,
    periods: int,
    seed: int,
    progress: bool,
    flows: bool = True,
) -> Simulation:
    """Without `flows` there are no KPIs, and rewards are their means wherever those are quick."""
    traced, keys, end = traceable(model), run_keys(seed, runs), warmup + periods
    with show_progress("Simulating", progress) as advance:
        if (rule := actor.rule) is not None:
            totals, least = in_batches(
                lambda batch: roll_out(
                    rule, traced, actor.operands, spread(keys[:, batch]), warmup, end, flows=flows
                ),
                runs,
                advance,
            )
        else:
            # A user's function is never compiled: that would freeze whatever it draws or counts,
            # and JAX would keep the code for good.
            traced, keys = jax.device_put((traced, keys))
            carry, actor = _start_once(flows, traced, keys), actor.drawing(generator(seed))
            for time in range(end):
                carry = _advance_once(
                    flows, traced, keys, warmup, time, carry, actor(carry[0], runs).astype("int32")
                )
                advance(time / end, "")
            totals, least = jax.device_get(carry[1:])
    if (least == INVALID).any():
        raise refuse_action(model)
    return summarise(totals, periods)


def generator(seed: int) -> np.random.Generator:
    """For a policy's own draws, which must not share the demands' numbers."""
    return np.random.default_rng([seed, 5])


def summarise(totals: Info, periods: int) -> Simulation:
    returns, means = totals["return"].astype(float), dict[str, float]()
    for name, by_run in kpis.indicators(np, totals, periods).items() if len(totals) > 1 else ():
        mean = by_run.mean(0, dtype=float)
        suffixes = [f"_{letter}" for letter in "abcdefgh"] if mean.ndim else [""]
        means |= {name + s: float(x) for s, x in zip(suffixes, mean.ravel(), strict=False)}
    interval = confidence_interval(returns)
    return Simulation(float(returns.mean()), float(returns.std(ddof=1)), interval, means, returns)


def protocol(model: Model) -> tuple[int, int]:
    """Farrington's warm-up and periods; or one whole episode, if episodes end."""
    return (0, model.periods) if model.terminates else (100, 365)


def value_window(model: Model, neglected: float, periods: int) -> tuple[int, int, float]:
    """The warm-up and periods that estimate the value, and the factor from return to value.

    Discounting stops once it leaves the share `neglected`; an average takes `periods`.
    """
    if model.terminates:
        return 0, model.periods, 1.0
    if model.discount < 1:
        return 0, math.ceil(math.log(neglected) / math.log(model.discount)), 1.0
    periods += -periods % model.periods
    return periods // 4, periods, model.steps_per_time / periods
