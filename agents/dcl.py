"""Deep Controlled Learning (Temizöz et al. 2023, Algorithms 1 to 4).

Each generation samples states, finds each one's best action by rolling out the current policy,
and trains a classifier on these labels, which becomes the next policy.

The default departs from the paper in ways that `preset="paper"` switches off: sampling explores, a
rollout fades out, an error costs the classifier what it would cost the policy, the classifier
learns from the labels of several generations, and continuous time starts from a better rule.
"""

import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from perishgym.agents import networks
from perishgym.agents.experience import delay
from perishgym.agents.learning import History, quickly_exact, validation_returns
from perishgym.agents.training import train
from perishgym.evaluation.actors import Actor, own_actor, tabulate
from perishgym.evaluation.exact import exact_value, listable
from perishgym.evaluation.simulation import in_batches, spread
from perishgym.models.arrays import Array, Namespace, State
from perishgym.models.base import Model
from perishgym.models.chance import Draw
from perishgym.models.compiled import Stepper, run_keys, select
from perishgym.models.fields import choice, configure, flag, listed, optional, real, setting, whole
from perishgym.models.tracing import traceable
from perishgym.policy import Policy, Rule, Weights, tabulated
from perishgym.system.progress import Advance, show_progress

_COUNT = optional(whole(1, 10**8))
_PAPER = {"generations": 3, "samples": 5000, "scenarios": 1000, "horizon": 40, "warmup": 100}
_PAPER_NETWORK = {"widths": (256, 128, 128, 128), "batch_size": 64, "expected_rewards": False}
_PAPER_METHOD = {"fade": False, "remembered": 1, "weigh_errors": False, "explore": 0}
_TABULATED_STATES = 20_000_000  # a fifth of what a generation would otherwise ask of the network
_ROLLOUT_STEPS = 5e8  # a generation's default budget, where the policy is a table
_MOST_GENERATIONS = 20
_WORTH_MORE_CARE = 3e-3  # a gain below this share of the value ends the rough generations
_WORTH_GOING_ON = 2e-4  # the gain of two generations, as a share of the value
_PATIENCE = 20
_MOST_EPOCHS = 1000


@dataclass(kw_only=True)
class Settings:
    """Those left at None are scaled from the model's sizes."""

    preset: str = setting("laptop", choice("laptop", "paper"))
    generations: int = setting(None, optional(whole(1, 1000)))
    samples: int = setting(4096, whole(20, 10**8))
    scenarios: int = setting(None, _COUNT)
    horizon: int = setting(None, _COUNT)
    warmup: int = setting(100, whole(0, 10**6))
    workers: int = setting(512, whole(1, 10**6))
    widths: Sequence[int] = setting((64, 64), listed(whole(1, 4096), 1, 10))
    batch_size: int = setting(128, whole(1, 10**6))
    halving: bool = setting(True, flag)
    common_random_numbers: bool = setting(True, flag)
    expected_rewards: bool = setting(True, flag)
    fade: bool = setting(True, flag)
    remembered: int = setting(6, whole(1, 1000))
    explore: float = setting(0.3, real(0, 1))
    weigh_errors: bool = setting(True, flag)
    curve: bool = setting(False, flag)

    def scale_to(self, model: Model, tabulated: bool) -> None:
        memory = delay(model) + getattr(model, "shelf_life", 4)
        self.horizon = self.horizon or int(np.clip(4 * memory + 8, 24, 48))
        step_cost = max(len(model.highs) / 4, 1) if tabulated else 4 + len(model.highs) / 4
        length = min(self.horizon, model.periods / 2) if model.terminates else self.horizon
        each = self.samples * model.num_actions * length * step_cost
        self.scenarios = self.scenarios or int(np.clip(_ROLLOUT_STEPS / each, 8, 1000))


def _lengths(xp: Namespace, model: Model, state: State, horizon: int) -> Array:
    """The periods of a rollout from each state."""
    left = model.periods - model.period(xp, state) if model.terminates else horizon
    return xp.minimum(left, horizon).astype("int32")


def trajectory_return(
    stepper: Stepper,
    policy: Callable[[State], Array],
    state: State,
    action: Array,
    draw_at: Callable[[Array], Draw],
    horizon: int,
    fading: int = 0,
) -> Array:
    """The return of `action`, followed by `policy`, in one scenario (the paper's equation 9).

    The last `fading` periods count less and less. A sharp end would favour whichever action
    shifts a cycle of orders so that a cost falls just beyond it.
    """
    model = stepper.model

    def period(time: Array, carry: Any) -> Any:
        state, total = carry
        chosen = jnp.where(time == 0, action, policy(state)).astype("int32")
        after, reward, _ = stepper.step(state, chosen, draw_at(time))
        weight = jnp.float32(model.discount) ** time.astype("float32")
        weight *= jnp.minimum((horizon - time) / (fading + 1), 1).astype("float32")
        return after, total + jnp.where(model.ended(state), 0, weight * reward)

    start = state, jnp.zeros(action.shape, "float32")
    return jax.lax.fori_loop(
        jnp.int32(0), _lengths(jnp, model, state, horizon).max(), period, start
    )[1]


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
    stepper, (scenarios, horizon, fading) = Stepper(operands[0], expected), counts
    policy = partial(rule, stepper.model, operands[1])

    def scenario(number: Array, total: Array) -> Array:
        def draw_at(time: Array) -> Draw:
            return stepper.draw(keys, number * horizon + time)

        return total + trajectory_return(stepper, policy, state, action, draw_at, horizon, fading)

    return jax.lax.fori_loop(0, scenarios, scenario, jnp.zeros(action.shape, "float32"))


def regrets(
    policy: Policy, state: State, count: int, settings: Settings, generator: np.random.Generator
) -> tuple[Array, int]:
    """Algorithm 3, for `count` states at once: by how much each action trailed the leader when it
    dropped out, which is 0 only for the best; and the steps simulated."""
    model = policy.model
    choices = np.broadcast_to(model.room(np, state), count).astype(int) + 1
    rounds = np.ceil(np.log2(choices)).astype(int) if settings.halving else 1 * (choices > 1)
    competing = np.arange(model.num_actions) < choices[:, None]
    totals, behind = np.zeros(competing.shape), np.where(competing, 0, np.inf)
    tried, steps = np.zeros((count, 1)), 0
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
            counts = np.array(
                [length, settings.horizon, settings.fade * settings.horizon * 0.6], "int32"
            )
            return _summed_returns(
                policy.rule, policy.operands, *arguments, counts, settings.expected_rewards
            )

        np.add.at(totals, (where, action), in_batches(work, len(where)))
        lengths = _lengths(np, model, runs[0], settings.horizon)
        steps += length * int(np.broadcast_to(lengths, len(where)).sum())
        place = np.argsort(np.argsort(np.where(competing, -totals, np.inf), kind="stable"))
        staying = place < (np.ceil(left / 2)[:, None] if settings.halving else 1)
        tried += (parts * length * (left > 1))[:, None]
        trailing = (totals[place == 0][:, None] - totals) / np.maximum(tried, 1) + 1e-9
        behind, competing = np.where(competing & ~staying, trailing, behind), staying
    return behind, steps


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
        found, spent = regrets(policy, states[-1], workers, settings, generator)
        labels.append(found)
        # A rollout judges an order by what the policy does next, so it must know those states too.
        place = generator.geometric(0.3, workers) * (generator.random(workers) < settings.explore)
        place = np.minimum(place, np.isfinite(found).sum(1) - 1)
        chosen = found.argsort(1)[np.arange(workers), place].astype("int32")
        state, steps = _move(model, state, chosen, keys, waits.max() + k), steps + spent
        advance((k + 1) / length, "")
    return tuple(map(np.concatenate, zip(*states, strict=True))), np.concatenate(labels), steps


class Classifier:
    """Algorithm 4: cross-entropy on 95% of the labels, stopped early on the rest."""

    def __init__(self, model: Model, settings: Settings):
        self.model, self.batch_size = traceable(model), settings.batch_size
        self.weigh_errors = settings.weigh_errors
        self.mlp = networks.Mlp(settings.widths, sum(model.action_sizes), output_scale=0.1)
        self.optimiser, self.epoch = (
            optax.flatten(optax.adam(1e-3 * settings.batch_size / 64)),
            jax.jit(self._epoch),
        )

    def loss(self, layers: Any, seen: Array, room: Array, regret: Array) -> Array:
        logits = networks.heads(self.model, self.mlp.apply(layers, seen), room)
        surprise = -networks.log_probability(self.model, logits, regret.argmin(-1)).mean()
        if not self.weigh_errors:
            return surprise
        orders = self.model.split_action(np.arange(self.model.num_actions))
        chances = math.prod(
            jax.nn.softmax(x)[:, own] for x, own in zip(logits, orders, strict=True)
        )
        return 0.1 * surprise + (chances * regret).sum(-1).mean()

    def _epoch(self, carry: Any, data: Any, batches: Array, held_out: Array) -> Any:
        def descend(now: Any, rows: Array) -> Any:
            gradient = jax.grad(self.loss)(now[0], *(x[rows] for x in data))
            layers, optimiser = networks.descended(self.optimiser, gradient, *now[:2])
            # The average of recent weights is free of the minibatches' jitter.
            return (layers, optimiser, optax.incremental_update(layers, now[2], 0.02)), None

        carry = jax.lax.scan(descend, carry, batches)[0]
        return carry, self.loss(carry[2], *(x[held_out] for x in data))

    def fit(
        self, state: State, regret: Array, generator: np.random.Generator
    ) -> tuple[Any, Weights]:
        labels, second = regret.argmin(1), np.sort(regret, 1)[:, 1]
        regret = np.minimum(regret / np.median(second[np.isfinite(second)].tolist() or [1]), 30)
        marked = networks.marks(condensed=True, no_forecast=not self.model.knows_demand)
        raw = networks.raw_features(self.model, marked, state, labels.shape)
        scaling = networks.standardising(raw) | marked
        seen = networks.features(self.model, scaling, state, labels.shape)
        data = (
            seen,
            networks.room_of(self.model, state, labels.shape),
            jnp.asarray(regret, "float32"),
        )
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


def _first_rule(model: Model, settings: Settings) -> str:
    if model.continuous_time and settings.preset != "paper":
        # Base-stock keeps to one line of states. Off it a network guesses, and may never recover.
        return "generalized-base-stock"
    return "order-up-to" if model.terminates else "base-stock"


def fit(agent: str, model: Model, seed: int, progress: bool, **options: Any) -> Policy:
    paper = _PAPER | _PAPER_NETWORK | _PAPER_METHOD if options.get("preset") == "paper" else {}
    settings = configure(Settings, agent, paper | options)
    small = listable(model, _TABULATED_STATES // model.periods)
    settings.scale_to(model, small)
    history, generator, steps = History(), np.random.default_rng([seed, 3]), 0
    classifier, scores = Classifier(model, settings), []
    kept = deque[Any](maxlen=settings.remembered)
    current = train(model, _first_rule(model, settings), seed=seed, progress=False)
    # While a generation still gains much, rough labels show the way as well as careful ones.
    rough = replace(settings, scenarios=max(settings.scenarios // 8, min(settings.scenarios, 8)))
    # Those are the opening. With a fixed number of generations it is the first, with full care.
    opening, opened = (settings, 1) if settings.generations else (rough, _MOST_GENERATIONS)
    for generation in range(1, (settings.generations or _MOST_GENERATIONS) + 1):
        with show_progress(f"DCL generation {generation}", progress) as advance:
            states, labels, spent = _sample(
                current, opening if generation <= opened else settings, generator, advance
            )
        kept.append((states, labels))
        states, labels = jax.tree.map(lambda *parts: np.concatenate(parts), *kept)
        if generation <= opened:  # these policies differ too much for their labels to last
            kept.clear()
        weights = networks.as_weights(*classifier.fit(states, labels, generator))
        current = Policy(agent, model, networks.network, weights, asdict(settings) | {"seed": seed})
        history.add(steps := steps + spent, current)
        if small:  # a look-up is far cheaper than the network
            current = tabulated(
                agent, model, tabulate(model, Actor(current.rule, current.operands))
            )
        scores.append(
            exact_value(model, own_actor(current))
            if quickly_exact(model)
            else validation_returns(current, seed, 32_768 if small else 4096)
        )
        gains = [max(scores) - max(scores[:-k], default=-np.inf) for k in (1, 2)]
        if gains[0] < _WORTH_MORE_CARE * abs(scores[-1]):
            opened = min(opened, generation)
        settled = generation >= opened + 2 and gains[1] < _WORTH_GOING_ON * abs(scores[-1])
        if settled and not settings.generations:
            break
    return history.finish(history.points[int(np.argmax(scores))][2], settings.curve)
