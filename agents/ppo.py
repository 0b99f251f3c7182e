"""Proximal policy optimisation (Schulman et al. 2017), compiled from the environment to the update.

Several seeds train in one `vmap`, and the parallel environments are divided over the devices.
"""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from perishgym.agents import networks
from perishgym.agents.learning import History
from perishgym.agents.training import trainable_model
from perishgym.models import fields
from perishgym.models.arrays import Array, State
from perishgym.models.base import Model
from perishgym.models.compiled import Stepper, select
from perishgym.models.fields import configure, flag, listed, optional, real, setting, whole
from perishgym.models.registry import EPISODE_STEPS
from perishgym.models.tracing import traceable
from perishgym.policy import Policy, Weights
from perishgym.solvers.devices import sharding
from perishgym.system.progress import show_progress

_SNAPSHOTS = 12


@dataclass(kw_only=True)
class Settings:
    """Those left at None are scaled from the model's sizes."""

    steps: int = setting(None, optional(whole(1, 10**12)))
    num_envs: int = setting(256, whole(1, 10**6))
    rollout_steps: int = setting(32, whole(1, 10**4))
    epochs: int = setting(2, whole(1, 1000))
    minibatches: int = setting(8, whole(1, 10**4))
    widths: Sequence[int] = setting((64, 64), listed(whole(1, 4096), 1, 10))
    learning_rate: float = setting(3e-3, real(0, 1, above=True))
    entropy: float = setting(0.05, real(0, 10))
    clip: float = setting(0.2, real(0, 10, above=True))
    discount: float = setting(None, optional(fields.DISCOUNT))
    gae_lambda: float = setting(None, optional(real(0, 1)))
    episode_steps: int = setting(EPISODE_STEPS, whole(1, 10**9))
    expected_rewards: bool = setting(True, flag)
    curve: bool = setting(False, flag)

    def scale_to(self, model: Model) -> None:
        self.steps = self.steps or max(4_000_000, 50_000 * model.periods)
        # An order's effects last for about the lead time and the shelf life. Even so, a horizon of
        # 20 costs up to 1% of the value; but a short run cannot fit a critic for a longer one.
        lead = getattr(model, "load", model.lead_time)
        memory = lead + getattr(model, "shelf_life", 2)
        horizon = max(20, min(self.updates // 4, 100), 4 * memory)
        self.discount = self.discount or min(model.discount, 1 - 1 / horizon)
        if self.gae_lambda is None:
            self.gae_lambda = 1 - 1 / (2 + lead)
        if model.terminates:
            self.episode_steps = model.periods

    @property
    def updates(self) -> int:
        return max(self.steps // (self.num_envs * self.rollout_steps), 1)


class Carry(NamedTuple):
    layers: Any
    optimiser: Any
    state: State
    time: Array
    rewards: Array  # their running mean and variance
    key: Array


class Batch(NamedTuple):
    features: Array
    room: Array
    action: Array
    log_probability: Array
    advantage: Array
    target: Array


def advantages(
    reward: Array,
    value: Array,
    next_value: Array,
    terminated: Array,
    done: Array,
    discount: float,
    gae_lambda: float,
) -> Array:
    """Generalised advantage estimates, with time on the first axis.

    `next_value` is the value of the state reached, before any reset. It counts at a time limit,
    but not at a true end; the sum over later steps stops at both.
    """
    surprise = reward + discount * jnp.where(terminated, 0, next_value) - value

    def back(later: Array, step: Any) -> tuple[Array, Array]:
        estimate = step[0] + discount * gae_lambda * jnp.where(step[1], 0, later)
        return estimate, estimate

    return jax.lax.scan(back, jnp.zeros_like(surprise[0]), (surprise, done), reverse=True)[1]


def _strayed(model: Model, state: State) -> Array:
    """Whether an unbounded entry has left its usual range. Without a cut there, an early policy
    piles up stock, learns never to order, and then drowns in backorders."""
    if model.widened() is None:
        return False
    outside = [
        (x < low) | (x > high) for x, low, high in zip(state, *model.usual_range, strict=True)
    ]
    return jnp.any(jnp.stack(outside), 0)


def _over_devices(array: Array, axis: int = 0) -> Array:
    if jax.local_device_count() == 1:
        return array
    return jax.lax.with_sharding_constraint(array, sharding(axis, local=True))


class Trainer:
    def __init__(self, model: Model, settings: Settings, scaling: Weights):
        self.model, self.settings, self.scaling = traceable(model), settings, scaling
        self.actor = networks.Mlp(settings.widths, sum(model.action_sizes), output_scale=0.01)
        self.critic: Any = networks.Mlp(settings.widths, 1)
        gradient_steps = settings.updates * settings.epochs * settings.minibatches
        rate = optax.linear_schedule(settings.learning_rate, 0, gradient_steps)
        self.optimiser = optax.flatten(
            optax.chain(optax.clip_by_global_norm(1), optax.adam(rate, eps=1e-5))
        )

    def _features(self, model: Model, state: State, batch: tuple[int, ...]) -> Array:
        return networks.features(model, self.scaling, state, batch).astype("float32")

    def _run_keys(self, key: Array) -> Array:
        return _over_devices(jax.random.bits(key, (2, self.settings.num_envs), "uint32"), 1)

    def start(self, seed: Array) -> Carry:
        key, actor_key, critic_key, env_key = jax.random.split(jax.random.key(seed), 4)
        count, example = self.settings.num_envs, self.scaling["centre"]
        layers = self.actor.init(actor_key, example), self.critic.init(critic_key, example)
        state = Stepper(self.model).start(self._run_keys(env_key))
        # Episodes start out of step, so that every batch holds all their stages.
        time = jnp.arange(count, dtype="int32") * self.settings.episode_steps // count
        state = (time.astype(state[0].dtype), *state[1:]) if self.model.terminates else state
        return Carry(layers, self.optimiser.init(layers), state, time, jnp.zeros(2, "float32"), key)

    def collect(self, stepper: Stepper, carry: Carry, update: Array) -> tuple[Carry, Batch]:
        settings, model, count = self.settings, stepper.model, (self.settings.num_envs,)
        key, env_key = jax.random.split(carry.key)
        keys = self._run_keys(env_key)

        def period(now: Any, clock: Array) -> Any:
            (state, time), draw = now, stepper.draw(keys, clock)
            seen, room = self._features(model, state, count), networks.room_of(model, state, count)
            logits = networks.heads(model, self.actor.apply(carry.layers[0], seen), room)
            drawn = [(x - jnp.log(-jnp.log(draw.uniform(x.shape[-1])))).argmax(-1) for x in logits]
            action = model.join_orders(tuple(drawn)).astype("int32")
            after, reward, _ = stepper.step(state, action, draw)
            terminated = jnp.broadcast_to(model.ended(after), count)
            done = terminated | (time + 1 >= settings.episode_steps) | _strayed(model, after)
            chosen = seen, room, action, networks.log_probability(model, logits, action)
            now = select(done, (stepper.start(keys, clock), 0 * time), (after, time + 1))
            return now, (chosen, after, reward, terminated, done)

        (state, time), (chosen, after, reward, terminated, done) = jax.lax.scan(
            period, (carry.state, carry.time), jnp.arange(settings.rollout_steps)
        )
        weight = jnp.maximum(1 / (update + 1), 0.1).astype("float32")
        moments = carry.rewards + weight * (
            jnp.stack([reward.mean(), reward.var()]) - carry.rewards
        )
        # All episodes are equally long, so a shift of the reward changes no preference.
        reward = (reward - moments[0]) / jnp.sqrt(moments[1] + 1e-8) * (1 - settings.discount + 0.2)
        value, next_value = (
            self.critic.apply(carry.layers[1], seen)[..., 0]
            for seen in (chosen[0], self._features(model, after, reward.shape))
        )
        advantage = advantages(
            reward, value, next_value, terminated, done, settings.discount, settings.gae_lambda
        )
        batch = Batch._make((*chosen, advantage, advantage + value))
        return carry._replace(state=state, time=time, rewards=moments, key=key), batch

    def loss(self, layers: Any, batch: Batch, entropy_weight: Array) -> Array:
        logits = networks.heads(self.model, self.actor.apply(layers[0], batch.features), batch.room)
        change = networks.log_probability(self.model, logits, batch.action) - batch.log_probability
        ratio, clip = jnp.exp(change), self.settings.clip
        advantage = (batch.advantage - batch.advantage.mean()) / (batch.advantage.std() + 1e-8)
        gain = jnp.minimum(ratio * advantage, jnp.clip(ratio, 1 - clip, 1 + clip) * advantage)
        entropy = -sum((jax.nn.softmax(x) * jax.nn.log_softmax(x)).sum(-1) for x in logits)
        error = self.critic.apply(layers[1], batch.features)[..., 0] - batch.target
        return (0.5 * error**2 - gain - entropy_weight * entropy).mean()

    def improve(self, carry: Carry, batch: Batch, update: Array) -> Carry:
        settings = self.settings
        entropy_weight = (settings.entropy * (1 - update / settings.updates)).astype("float32")
        key, order_key = jax.random.split(carry.key)
        # Environments are independent, so shuffling whole time steps mixes the batch enough.
        shuffle = jax.vmap(partial(jax.random.permutation, x=settings.rollout_steps))
        order = shuffle(jax.random.split(order_key, settings.epochs))
        order = order.reshape(settings.epochs * settings.minibatches, -1)

        def descend(now: Any, rows: Array) -> Any:
            part = jax.tree.map(lambda x: _over_devices(x[rows], 1), batch)
            gradient = jax.grad(self.loss)(now[0], part, entropy_weight)
            change, optimiser = self.optimiser.update(gradient, now[1])
            return (optax.apply_updates(now[0], change), optimiser), None

        (layers, optimiser), _ = jax.lax.scan(descend, (carry.layers, carry.optimiser), order)
        return carry._replace(layers=layers, optimiser=optimiser, key=key)

    def train(self, carry: Carry, model: Model, first: int, end: int) -> Carry:
        """`model` is an argument, since its tables as constants would slow compilation."""
        stepper = Stepper(model, self.settings.expected_rewards)

        def one_update(update: Array, carry: Carry) -> Carry:
            return self.improve(*self.collect(stepper, carry, update), update)

        trained: Carry = jax.lax.fori_loop(first, end, one_update, carry)
        return trained


def _fit_seeds(
    agent: str, model: Model, seeds: Sequence[int], progress: bool, options: dict[str, Any]
) -> list[Policy]:
    settings = configure(Settings, agent, options)
    settings.scale_to(model)
    if settings.rollout_steps % settings.minibatches:
        fields.refuse("minibatches", "a divisor of rollout_steps", settings.minibatches)
    histories = [History() for _ in seeds]
    scaling = networks.normalisation(model, projected=agent == "ppo-pil")
    trainer = Trainer(model, settings, scaling)

    def over_seeds(function: Any, *shared: None) -> Any:
        if len(seeds) > 1:
            return jax.jit(jax.vmap(function, (0, *shared)))

        def alone(first: Any, *rest: Any) -> Any:  # batched products are slower on a CPU
            result = function(jax.tree.map(lambda x: x[0], first), *rest)
            return jax.tree.map(lambda x: x[None], result)

        return jax.jit(alone)

    carry, train = (
        over_seeds(trainer.start)(np.array(seeds, "uint32")),
        over_seeds(trainer.train, None, None, None),
    )
    marks = np.unique(np.linspace(0, settings.updates, 4 * _SNAPSHOTS + 1).astype(int)).tolist()
    with show_progress(f"Training {agent}", progress) as advance:
        for count, (first, end) in enumerate(pairwise(marks), 1):
            carry = train(carry, trainer.model, first, end)
            steps = end * settings.num_envs * settings.rollout_steps
            advance(
                end / settings.updates,
                f"mean reward {np.mean(np.asarray(carry.rewards)[:, 0]):.4g}",
            )
            if count % 4 == 0 or end == settings.updates:
                actors = jax.device_get(carry.layers[0])
                for i, (history, seed) in enumerate(zip(histories, seeds, strict=True)):
                    layers = jax.tree.map(lambda x, i=i: x[i], actors)
                    used = asdict(settings) | {"seed": seed}
                    history.add(steps, networks.network_policy(agent, model, layers, scaling, used))
    return [history.finish(history.points[-1][2], settings.curve) for history in histories]


def fit(agent: str, model: Model, seed: int, progress: bool, **options: Any) -> Policy:
    return _fit_seeds(agent, model, [seed], progress, options)[0]


def train_ppo_seeds(
    env: Any, seeds: Sequence[int], *, agent: str = "ppo", progress: bool = True, **options: Any
) -> list[Policy]:
    """Train "ppo" or "ppo-pil" once for each seed, all in one `vmap`."""
    seeds = listed(fields.SEED, 1, 10_000)("seeds", list(seeds))
    agent = fields.choice("ppo", "ppo-pil")("agent", agent)
    return _fit_seeds(agent, trainable_model(env), seeds, progress, options)
