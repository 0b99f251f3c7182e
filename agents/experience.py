"""What the learners share that step through episodes: their settings, and a batch of runs."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import partial
from itertools import pairwise
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from perishgym.agents import networks
from perishgym.agents.learning import History
from perishgym.errors import InputError
from perishgym.models import ages, fields
from perishgym.models.arrays import Array, State
from perishgym.models.base import Model
from perishgym.models.compiled import Stepper, run_keys, select
from perishgym.models.fields import flag, listed, optional, setting, whole
from perishgym.models.registry import EPISODE_STEPS
from perishgym.models.tracing import traceable
from perishgym.policy import Policy, Weights
from perishgym.solvers.devices import sharding
from perishgym.system.progress import show_progress

_SNAPSHOTS = 12


@dataclass(kw_only=True)
class Settings:
    """Those left at None are scaled from the model's sizes and from `steps`."""

    steps: int = setting(None, optional(whole(1, 10**12)))
    num_envs: int = setting(None, optional(whole(1, 10**6)))
    rollout_steps: int = setting(32, whole(1, 10**4))
    widths: Sequence[int] = setting((64, 64), listed(whole(1, 4096), 1, 10))
    discount: float = setting(None, optional(fields.DISCOUNT))
    episode_steps: int = setting(None, optional(whole(1, 10**9)))
    model_free: bool = setting(False, flag)
    expected_rewards: bool = setting(None, optional(flag))
    hide_ages: bool = setting(False, flag)
    curve: bool = setting(False, flag)

    def scale_to(self, model: Model) -> None:
        if self.model_free and self.expected_rewards:
            raise InputError("expected_rewards come from the model, so they need model_free=False.")
        if self.expected_rewards is None:
            self.expected_rewards = not self.model_free
        if self.model_free:
            whole(100, 10**12)("the steps of a model-free learner", self.steps)
        if model.terminates:
            self.episode_steps = model.periods
        # The backlog that follows an empty start would swamp all else in short episodes.
        self.episode_steps = self.episode_steps or int(EPISODE_STEPS * max(load(model), 1))

    def calibration(self, model: Model) -> tuple[int, int]:
        """The runs and the periods that scale the features."""
        periods = model.periods if model.terminates else 100
        if not self.model_free:
            return 128, periods
        periods = min(periods, self.steps // 10)
        return min(max(self.steps // 50 // periods, 1), 128), periods

    def steps_taken(self, model: Model, updates: int) -> int:
        calibrating = math.prod(self.calibration(model)) * self.model_free
        return calibrating + updates * self.num_envs * self.rollout_steps

    def updates(self, model: Model) -> int:
        updates = (self.steps - self.steps_taken(model, 0)) // (self.num_envs * self.rollout_steps)
        if self.model_free and not updates:
            raise InputError(f"num_envs × rollout_steps is too large for {self.steps} steps.")
        return max(updates, 1)


def load(model: Model) -> float:
    """In continuous time, the demands in a lead time; else 0."""
    return float(getattr(model, "load", 0))


def delay(model: Model) -> float:
    """The steps until an order arrives."""
    return load(model) or model.lead_time


@partial(jax.jit, static_argnames="periods")
def _scattered(model: Model, marked: Weights, keys: Array, periods: int) -> Array:
    stepper, batch = Stepper(model), keys.shape[1:]

    def period(now: tuple[State, Array], time: Array) -> tuple[tuple[State, Array], Array]:
        (state, demand), draw, orders = now, stepper.draw(keys, time), []
        for recent, size in zip(demand.T / model.batch_size, model.action_sizes, strict=True):
            wanted = recent * (0.5 + draw.uniform()) + draw.uniform()
            if model.continuous_time:  # or the first lead time's demand would stay owed for good
                wanted *= jnp.where(state[0] < 0, 2, 0.5)
            orders.append(jnp.clip(wanted, 0, size - 1).astype("int32"))
        after, _, info = stepper.step(state, model.join_orders(tuple(orders)), draw)
        demand += (info["demand"].reshape(demand.shape) - demand) / jnp.minimum(time + 1, 4)
        seen = networks.raw_features(stepper.model, marked, state, batch)
        return (after, demand.astype("float32")), seen

    start = stepper.start(keys), jnp.zeros((*batch, len(model.action_sizes)), "float32")
    return jax.lax.scan(period, start, jnp.arange(periods))[1]


def normalisation(model: Model, settings: Settings, projected: bool = False) -> Weights:
    """Which features a network reads, and their mean and spread while orders scatter around the
    recent demand."""
    marked = networks.marks(
        projected=projected,
        condensed=not settings.model_free,
        no_forecast=settings.model_free or not model.knows_demand,
        **{ages.HIDDEN: settings.hide_ages},
    )
    runs, periods = settings.calibration(model)
    seen = _scattered(traceable(model), marked, run_keys(0, runs), periods)
    return networks.standardising(seen) | marked


def over_devices(array: Array, axis: int = 0) -> Array:
    if jax.local_device_count() == 1:
        return array
    return jax.lax.with_sharding_constraint(array, sharding(axis, local=True))


def new_keys(key: Array, settings: Settings) -> Array:
    return over_devices(jax.random.bits(key, (2, settings.num_envs), "uint32"), 1)


class Runs(NamedTuple):
    state: State
    time: Array


class Carry(NamedTuple):
    layers: Any
    optimiser: Any
    runs: Runs
    rewards: Array  # their running mean and variance
    key: Array
    kept: Any = None  # whatever else a learner keeps between updates


class Outcome(NamedTuple):
    """`after` is the state reached, before any reset."""

    after: State
    reward: Array
    terminated: Array
    done: Array


def start(model: Model, settings: Settings, key: Array) -> Runs:
    """Episodes start out of step, so that every batch holds all their stages."""
    state, count = Stepper(model).start(new_keys(key, settings)), settings.num_envs
    time = jnp.arange(count, dtype="int32") * settings.episode_steps // count
    return Runs((time.astype(state[0].dtype), *state[1:]) if model.terminates else state, time)


def _strayed(model: Model, state: State) -> Array:
    """Whether an unbounded entry has left its usual range. Without a cut there, an early policy
    piles up stock, learns never to order, and then drowns in backorders."""
    if model.widened() is None:
        return False
    outside = [
        (x < low) | (x > high) for x, low, high in zip(state, *model.usual_range, strict=True)
    ]
    return jnp.any(jnp.stack(outside), 0)


def advance(
    stepper: Stepper, settings: Settings, runs: Runs, action: Array, keys: Array, clock: Array
) -> tuple[Runs, Outcome]:
    """One step of every run, with a reset where its episode is over."""
    after, reward, _ = stepper.step(runs.state, action, stepper.draw(keys, clock))
    strayed, time = _strayed(stepper.model, after), runs.time + 1
    # No critic knows the value out there, and a learner would make use of its guess. So straying
    # ends the episode, at a cost above that of coming back.
    reward = jnp.where(strayed, reward * (10 + load(stepper.model)), reward)
    terminated = jnp.broadcast_to(stepper.model.ended(after) | strayed, action.shape)
    done = terminated | (time >= settings.episode_steps)
    runs = select(done, Runs(stepper.start(keys, clock), 0 * time), Runs(after, time))
    return runs, Outcome(after, reward, terminated, done)


def standardised(reward: Array, moments: Array, discount: float) -> Array:
    """All episodes are equally long, so a shift of the reward changes no preference."""
    return (reward - moments[0]) / jnp.sqrt(moments[1] + 1e-8) * (1 - discount + 0.2)


def tracked(moments: Array, reward: Array, update: Array) -> Array:
    """The running mean and variance of the reward."""
    weight = jnp.maximum(1 / (update + 1), min(reward.size / 4096, 0.1)).astype("float32")
    mean = moments[0] + weight * (reward.mean() - moments[0])
    return jnp.stack([mean, moments[1] + weight * (((reward - mean) ** 2).mean() - moments[1])])


@partial(jax.jit, static_argnums=(0, 1))
def _train(
    kind: Any,
    settings: Settings,
    model: Model,
    scaling: Weights,
    carry: Carry,
    first: int,
    end: int,
) -> Any:
    """The updates from `first` to `end`, for each seed. The trainer is made inside compiled code,
    so that models of one shape share that code."""
    one = partial(kind(settings, model, scaling).train, first=first, end=end)
    if len(carry.key) > 1:
        return jax.vmap(one)(carry)
    # Batched products are slower on a CPU.
    return jax.tree.map(lambda x: x[None], one(jax.tree.map(itemgetter(0), carry)))


def learn(
    kind: Any,
    agent: str,
    model: Model,
    settings: Settings,
    scaling: Weights,
    seeds: Sequence[int],
    progress: bool,
) -> list[Policy]:
    """Run a trainer for each seed. A trainer has `start(seed)`, `train(carry, first, end)`, and
    `policy(agent, model, layers, scaling)`."""
    histories, updates = [History() for _ in seeds], settings.updates(model)
    shared = settings, traceable(model), scaling
    # Compiled as a whole, the start would take seconds for every new setting.
    carry = jax.vmap(kind(*shared).start)(np.array(seeds, "uint32"))
    marks = np.unique(np.linspace(0, updates, 4 * _SNAPSHOTS + 1).astype(int)).tolist()
    with show_progress(f"Training {agent}", progress) as show:
        for count, (first, end) in enumerate(pairwise(marks), 1):
            carry = _train(kind, *shared, carry, first, end)
            show(end / updates, f"mean reward {np.asarray(carry.rewards)[:, 0].mean():.4g}")
            if count % 4 == 0 or end == updates:
                layers = jax.device_get(carry.layers)
                for i, (history, seed) in enumerate(zip(histories, seeds, strict=True)):
                    policy = kind.policy(agent, model, jax.tree.map(itemgetter(i), layers), scaling)
                    policy.parameters = asdict(settings) | {"seed": seed}
                    policy.notes["steps_used"] = settings.steps_taken(model, end)
                    history.add(policy.notes["steps_used"], policy)
    return [history.finish(history.points[-1][2], settings.curve) for history in histories]
