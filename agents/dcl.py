"""Deep Controlled Learning (Temizöz et al. 2023, Algorithms 1 to 4).

Each generation samples states, finds each one's best action by rolling out the current policy,
and trains a classifier on these labels, which becomes the next policy.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from perishgym.agents import networks
from perishgym.agents.learning import History, validation_returns
from perishgym.agents.training import train
from perishgym.evaluation.actors import Actor, tabulate
from perishgym.evaluation.exact import listable
from perishgym.evaluation.simulation import in_batches, spread
from perishgym.models.arrays import Array, State
from perishgym.models.base import Model
from perishgym.models.chance import Draw
from perishgym.models.compiled import Stepper, run_keys, select
from perishgym.models.fields import choice, configure, flag, listed, optional, setting, whole
from perishgym.models.tracing import traceable
from perishgym.policy import Policy, Rule, Weights, tabulated
from perishgym.system.progress import Advance, show_progress

_COUNT = optional(whole(1, 10**8))
_PAPER = {"generations": 3, "samples": 5000, "scenarios": 1000, "horizon": 40, "warmup": 100}
_PAPER_NETWORK = {"widths": (256, 128, 128, 128), "batch_size": 64, "expected_rewards": False}
_TABULATED_STATES = 2_000_000
_ROLLOUT_STEPS = 1e9  # a generation's default budget, where the policy is a table
_PATIENCE = 20
_MOST_EPOCHS = 1000


@dataclass(kw_only=True)
class Settings:
    """Those left at None are scaled from the model's sizes."""

    preset: str = setting("laptop", choice("laptop", "paper"))
    generations: int = setting(4, whole(1, 1000))
    samples: int = setting(4096, whole(20, 10**8))
    scenarios: int = setting(None, _COUNT)
    horizon: int = setting(None, _COUNT)
    warmup: int = setting(100, whole(0, 10**6))
    workers: int = setting(512, whole(1, 10**6))
    widths: Sequence[int] = setting((64, 64), listed(whole(1, 4096), 1, 10))
    batch_size: int = setting(64, whole(1, 10**6))
    halving: bool = setting(True, flag)
    common_random_numbers: bool = setting(True, flag)
    expected_rewards: bool = setting(True, flag)
    curve: bool = setting(False, flag)

    def scale_to(self, model: Model, tabulated: bool) -> None:
        memory = getattr(model, "load", model.lead_time) + getattr(model, "shelf_life", 4)
        self.horizon = self.horizon or int(np.clip(3 * memory + 4, 16, 40))
        step_cost = max(len(model.highs) / 4, 1) if tabulated else 4 + len(model.highs) / 4
        each = self.samples * model.num_actions * self.horizon * step_cost
        self.scenarios = self.scenarios or int(np.clip(_ROLLOUT_STEPS / each, 8, 1000))


def trajectory_return(
    stepper: Stepper,
    policy: Callable[[State], Array],
    state: State,
    action: Array,
    draw_at: Callable[[Array], Draw],
    horizon: int,
) -> Array:
    """The return of `action`, followed by `policy`, in one scenario (the paper's equation 9)."""
    model = stepper.model

    def period(time: Array, carry: Any) -> Any:
        state, total = carry
        chosen = jnp.where(time == 0, action, policy(state)).astype("int32")
        after, reward, _ = stepper.step(state, chosen, draw_at(time))
        weight = jnp.float32(model.discount) ** time.astype("float32")
        return after, total + jnp.where(model.ended(state), 0, weight * reward)

    start = state, jnp.zeros(action.shape, "float32")
    return jax.lax.fori_loop(jnp.int32(0), horizon, period, start)[1]


@partial(jax.jit, static_argnames=("rule", "expected"))
def _summed_returns(
    rule: Rule,
    operands: Any,
    state: State,
    action: Array,
    keys: Array,
    counts: Array,
    expected: bool,
) -> Array:
    """The sum over each run's scenarios. Runs with the same key meet the same scenarios."""
    stepper, (scenarios, horizon) = Stepper(operands[0], expected), counts
    policy = partial(rule, stepper.model, operands[1])

    def scenario(number: Array, total: Array) -> Array:
        def draw_at(time: Array) -> Draw:
            return stepper.draw(keys, number * horizon + time)

        return total + trajectory_return(stepper, policy, state, action, draw_at, horizon)

    return jax.lax.fori_loop(0, scenarios, scenario, jnp.zeros(action.shape, "float32"))


def best_actions(
    policy: Policy, state: State, count: int, settings: Settings, generator: np.random.Generator
) -> tuple[Array, int]:
    """Algorithm 3, for `count` states at once: their best actions, and the steps simulated."""
    model = policy.model
    choices = np.broadcast_to(model.room(np, state), count).astype(int) + 1
    rounds = np.ceil(np.log2(choices)).astype(int) if settings.halving else 1 * (choices > 1)
    competing = np.arange(model.num_actions) < choices[:, None]
    totals, steps = np.zeros(competing.shape), 0
    for _ in range(rounds.max()):
        left = competing.sum(1)
        scenarios = np.ceil(settings.scenarios * choices / (left * np.maximum(rounds, 1)))
        # A state's scenarios are dealt to runs of equal length, so that all runs share a loop.
        length = math.ceil(scenarios[left > 1].min() / 4)
        parts = np.ceil(scenarios / length).astype(int)
        where, action, part = np.nonzero(
            (competing & (left > 1)[:, None])[..., None]
            & (np.arange(parts.max()) < parts[:, None, None])
        )
        shared = (
            where * parts.max() + part if settings.common_random_numbers else np.arange(len(where))
        )
        keys = run_keys(generator, shared.max() + 1)[:, shared]
        runs = tuple(entry[where] for entry in state), action.astype("int32"), keys

        def work(batch: Array, runs: Any = runs, length: int = length) -> Array:
            arguments = jax.tree.map(lambda array: spread(array[..., batch]), runs)
            counts = np.array([length, settings.horizon], "int32")
            return _summed_returns(
                policy.rule, policy.operands, *arguments, counts, settings.expected_rewards
            )

        np.add.at(totals, (where, action), in_batches(work, len(where)))
        steps += len(where) * length * settings.horizon
        place = np.argsort(np.argsort(np.where(competing, -totals, np.inf), kind="stable"))
        competing = place < (np.ceil(left / 2)[:, None] if settings.halving else 1)
    return competing.argmax(1), steps


@jax.jit
def _move(model: Model, state: State, action: Array, keys: Array, time: int) -> State:
    stepper = Stepper(model)
    after = stepper.step(state, action, stepper.draw(keys, time))[0]
    restarted: State = select(model.ended(after), stepper.start(keys, time), after)
    return restarted


def _sample(
    policy: Policy, settings: Settings, generator: np.random.Generator, advance: Advance
) -> tuple[State, Array, int]:
    """Algorithms 1 and 2: each worker warms up under the policy, then follows its labels."""
    model, workers = policy.operands[0], min(settings.workers, settings.samples)
    keys, actor = run_keys(generator, workers), Actor(policy.rule, policy.operands)
    state = Stepper(model).start(keys)
    # Over a finite horizon, the workers stop at all its stages.
    waits = np.full(workers, settings.warmup)
    waits = np.arange(workers) * model.periods // workers if model.has_clock else 0 * waits
    waits += 0 if model.terminates else settings.warmup
    for time in range(waits.max()):
        state = select(time < waits, _move(model, state, actor(state, workers), keys, time), state)
    states, labels, steps, length = [], [], 0, math.ceil(settings.samples / workers)
    for k in range(length):
        states.append(jax.device_get(state))
        best, spent = best_actions(policy, states[-1], workers, settings, generator)
        labels.append(best.astype("int32"))
        state, steps = _move(model, state, labels[-1], keys, waits.max() + k), steps + spent
        advance((k + 1) / length, "")
    return tuple(map(np.concatenate, zip(*states, strict=True))), np.concatenate(labels), steps


class Classifier:
    """Algorithm 4: cross-entropy on 95% of the labels, stopped early on the rest."""

    def __init__(self, model: Model, settings: Settings):
        self.model, self.batch_size = traceable(model), settings.batch_size
        self.mlp = networks.Mlp(settings.widths, sum(model.action_sizes), output_scale=0.1)
        self.optimiser, self.epoch = optax.flatten(optax.adam(1e-3)), jax.jit(self._epoch)

    def loss(self, layers: Any, seen: Array, room: Array, label: Array) -> Array:
        logits = networks.heads(self.model, self.mlp.apply(layers, seen), room)
        return -networks.log_probability(self.model, logits, label).mean()

    def _epoch(self, carry: Any, data: Any, batches: Array, held_out: Array) -> Any:
        def descend(now: Any, rows: Array) -> Any:
            gradient = jax.grad(self.loss)(now[0], *(x[rows] for x in data))
            change, optimiser = self.optimiser.update(gradient, now[1])
            layers = optax.apply_updates(now[0], change)
            # The average of recent weights is free of the minibatches' jitter.
            return (layers, optimiser, optax.incremental_update(layers, now[2], 0.02)), None

        carry = jax.lax.scan(descend, carry, batches)[0]
        return carry, self.loss(carry[2], *(x[held_out] for x in data))

    def fit(
        self, state: State, labels: Array, generator: np.random.Generator
    ) -> tuple[Any, Weights]:
        raw = networks.raw_features(self.model, state, labels.shape, projected=False)
        scaling = {"centre": np.asarray(raw.mean(0)), "scale": np.maximum(raw.std(0), 0.25)}
        seen = networks.features(self.model, scaling, state, labels.shape).astype("float32")
        data = seen, networks.room_of(self.model, state, labels.shape), jnp.asarray(labels)
        held_out, rows = np.split(generator.permutation(len(labels)), [max(len(labels) // 20, 1)])
        size = min(self.batch_size, len(rows))
        layers = self.mlp.init(jax.random.key(generator.integers(2**31)), seen[0])
        carry, best = (layers, self.optimiser.init(layers), layers), (np.inf, 0, layers)
        for epoch in range(_MOST_EPOCHS):
            batches = generator.permutation(rows)[: len(rows) // size * size].reshape(-1, size)
            carry, loss = self.epoch(carry, data, batches, held_out)
            if loss < best[0] - 1e-4:
                best = float(loss), epoch, carry[2]
            elif epoch >= best[1] + _PATIENCE:
                break
        return best[2], scaling


def fit(agent: str, model: Model, seed: int, progress: bool, **options: Any) -> Policy:
    paper = _PAPER | _PAPER_NETWORK if options.get("preset") == "paper" else {}
    settings = configure(Settings, agent, paper | options)
    small = listable(model, _TABULATED_STATES // model.periods)
    settings.scale_to(model, small)
    history, generator, steps = History(), np.random.default_rng([seed, 3]), 0
    classifier, scores = Classifier(model, settings), []
    current = train(
        model, "order-up-to" if model.terminates else "base-stock", seed=seed, progress=False
    )
    for generation in range(1, settings.generations + 1):
        with show_progress(
            f"DCL generation {generation} of {settings.generations}", progress
        ) as advance:
            states, labels, spent = _sample(current, settings, generator, advance)
        fitted = classifier.fit(states, labels, generator)
        current = networks.network_policy(agent, model, *fitted, asdict(settings) | {"seed": seed})
        history.add(steps := steps + spent, current)
        if small:  # a look-up is far cheaper than the network
            current = tabulated(
                agent, model, tabulate(model, Actor(current.rule, current.operands))
            )
        scores.append(validation_returns(current, seed, 16_384 if small else 2048))
    return history.finish(history.points[int(np.argmax(scores))][2], settings.curve)
