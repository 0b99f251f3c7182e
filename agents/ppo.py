"""Proximal policy optimisation (Schulman et al. 2017), compiled from the environment to the update.

Several seeds train in one `vmap`, and the parallel environments are divided over the devices.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import optax

from perishgym.agents import experience, networks
from perishgym.agents.experience import Carry, Runs
from perishgym.agents.training import trainable_model
from perishgym.errors import InputError
from perishgym.models import fields
from perishgym.models.arrays import Array
from perishgym.models.base import Model
from perishgym.models.compiled import Stepper
from perishgym.models.fields import configure, listed, optional, real, setting, whole
from perishgym.policy import Policy, Weights

_FEWEST_UPDATES = 150  # by default, however few the steps


def _rarity(model: Model) -> int:
    """Above 1 where all cost is waste and shortage, and a long life makes both rare."""
    if getattr(model, "holding_cost", None) != 0 or model.continuous_time:
        return 1
    return min(max(2 * getattr(model, "shelf_life", 0) + model.lead_time - 8, 1), 4)


def _default_steps(model: Model) -> int:
    """4 million, or more where an order takes more steps to judge."""
    if load := experience.load(model):  # a step is a single demand, so one order matters little
        return int(250_000 * (20 + load))
    return 50_000 * max(80, model.periods) * _rarity(model)


@dataclass(kw_only=True, unsafe_hash=True)
class Settings(experience.Settings):
    epochs: int = setting(None, optional(whole(1, 1000)))
    minibatches: int = setting(None, optional(whole(1, 10**4)))
    learning_rate: float = setting(3e-3, real(0, 1, above=True))
    entropy: float = setting(None, optional(real(0, 10)))
    clip: float = setting(0.2, real(0, 10, above=True))
    gae_lambda: float = setting(None, optional(real(0, 1)))
    remembers: ClassVar[bool] = False

    def scale_to(self, model: Model) -> None:
        load = experience.load(model)
        self.steps = self.steps or _default_steps(model)
        if self.entropy is None:
            self.entropy = 0.1 if load else 0.2
        super().scale_to(model)
        fitting = self.steps // (_FEWEST_UPDATES * self.rollout_steps)
        self.num_envs = self.num_envs or min(max(fitting, 1), 256)
        # Where steps are few, each is used more often.
        self.epochs = self.epochs or (2 if self.steps > 1_000_000 else 4)
        self.minibatches = self.minibatches or math.gcd(
            self.rollout_steps, 8 if self.num_envs > 8 else 2
        )
        if self.rollout_steps % self.minibatches:
            fields.refuse("minibatches", "a divisor of rollout_steps", self.minibatches)
        # An order's effects last for about the lead time and the shelf life. Even so, a horizon of
        # 20 costs up to 1% of the value; but a short run cannot fit a critic for a longer one.
        memory = experience.delay(model) + getattr(model, "shelf_life", 2)
        horizon = max(min(self.steps // 32_768, 100 + 5 * load), 4 * memory)
        self.discount = self.discount or min(model.discount, 1 - 1 / horizon)
        if self.gae_lambda is None:
            # A critic that cannot tell old stock from fresh misleads, so the rewards count longer.
            blind = self.hide_ages and not self.remembers
            lag = 1.5 if load else model.lead_time + blind * 2 * getattr(model, "shelf_life", 0)
            self.gae_lambda = 1 - 1 / (2 + lag)
            if _rarity(model) > 1 and not self.hide_ages:  # rare costs are noisier than the critic
                self.gae_lambda **= 2

    def optimiser(self, model: Model) -> Any:
        gradient_steps = self.updates(model) * self.epochs * self.minibatches
        rate = optax.linear_schedule(self.learning_rate, 0, gradient_steps)
        return optax.flatten(optax.chain(optax.clip_by_global_norm(1), optax.adam(rate, eps=1e-5)))


class Batch(NamedTuple):
    features: Any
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


def minibatches(key: Array, count: int, settings: Settings) -> Array:
    """`[gradient step, index]`: `range(count)`, shuffled and split anew for each epoch."""
    shuffle = jax.vmap(partial(jax.random.permutation, x=count))
    order = shuffle(jax.random.split(key, settings.epochs))
    return order.reshape(settings.epochs * settings.minibatches, -1)


def clipped_loss(
    model: Model, settings: Settings, update: Array, batch: Batch, outputs: Array, value: Array
) -> Array:
    logits = networks.heads(model, outputs, batch.room)
    ratio = jnp.exp(networks.log_probability(model, logits, batch.action) - batch.log_probability)
    advantage = (batch.advantage - batch.advantage.mean()) / (batch.advantage.std() + 1e-8)
    clipped = jnp.clip(ratio, 1 - settings.clip, 1 + settings.clip)
    gain = jnp.minimum(ratio * advantage, clipped * advantage)
    entropy = -sum((jax.nn.softmax(x) * jax.nn.log_softmax(x)).sum(-1) for x in logits)
    bonus = (settings.entropy * (1 - update / settings.updates(model)) ** 3).astype("float32")
    return (0.5 * (value - batch.target) ** 2 - gain - bonus * entropy).mean()


class Trainer:
    def __init__(self, settings: Settings, model: Model, scaling: Weights):
        self.settings, self.scaling = settings, scaling
        self.stepper = Stepper(model, settings.expected_rewards)
        self.model, self.optimiser = self.stepper.model, settings.optimiser(model)
        self.actor = networks.Mlp(settings.widths, sum(model.action_sizes), output_scale=0.01)
        self.critic: Any = networks.Mlp(settings.widths, 1)

    def start(self, seed: Array) -> Carry:
        key, actor_key, critic_key, env_key = jax.random.split(jax.random.key(seed), 4)
        example = self.scaling["centre"]
        layers = self.actor.init(actor_key, example), self.critic.init(critic_key, example)
        runs = experience.start(self.model, self.settings, env_key)
        return Carry(layers, self.optimiser.init(layers), runs, jnp.zeros(2, "float32"), key)

    def collect(self, carry: Carry, update: Array) -> tuple[Carry, Batch]:
        settings, model, count = self.settings, self.model, (self.settings.num_envs,)
        key, env_key = jax.random.split(carry.key)
        keys, features = (
            experience.new_keys(env_key, settings),
            partial(networks.features, model, self.scaling),
        )

        def period(runs: Runs, clock: Array) -> Any:
            seen, room = features(runs.state, count), networks.room_of(model, runs.state, count)
            logits = networks.heads(model, self.actor.apply(carry.layers[0], seen), room)
            action = networks.sampled(model, logits, self.stepper.draw(keys[::-1], clock))
            runs, outcome = experience.advance(self.stepper, settings, runs, action, keys, clock)
            chosen = seen, room, action, networks.log_probability(model, logits, action)
            return runs, (chosen, outcome)

        runs, (chosen, outcome) = jax.lax.scan(
            period, carry.runs, jnp.arange(settings.rollout_steps)
        )
        moments = experience.tracked(carry.rewards, outcome.reward, update)
        reward = experience.standardised(outcome.reward, moments, settings.discount)
        value, next_value = (
            self.critic.apply(carry.layers[1], seen)[..., 0]
            for seen in (chosen[0], features(outcome.after, reward.shape))
        )
        ends, rates = (outcome.terminated, outcome.done), (settings.discount, settings.gae_lambda)
        advantage = advantages(reward, value, next_value, *ends, *rates)
        batch = Batch._make((*chosen, advantage, advantage + value))
        return carry._replace(runs=runs, rewards=moments, key=key), batch

    def loss(self, layers: Any, batch: Batch, update: Array) -> Array:
        outputs = self.actor.apply(layers[0], batch.features)
        value = self.critic.apply(layers[1], batch.features)[..., 0]
        return clipped_loss(self.model, self.settings, update, batch, outputs, value)

    def improve(self, carry: Carry, batch: Batch, update: Array) -> Carry:
        settings, (key, order_key) = self.settings, jax.random.split(carry.key)
        # Environments are independent, so shuffling whole time steps mixes the batch enough.
        order = minibatches(order_key, settings.rollout_steps, settings)

        def descend(now: Any, rows: Array) -> Any:
            part = jax.tree.map(lambda x: experience.over_devices(x[rows], 1), batch)
            gradient = jax.grad(self.loss)(now[0], part, update)
            return networks.descended(self.optimiser, gradient, *now), None

        (layers, optimiser), _ = jax.lax.scan(descend, (carry.layers, carry.optimiser), order)
        return carry._replace(layers=layers, optimiser=optimiser, key=key)

    def train(self, carry: Carry, first: int, end: int) -> Carry:
        def one_update(update: Array, carry: Carry) -> Carry:
            return self.improve(*self.collect(carry, update), update)

        trained: Carry = jax.lax.fori_loop(first, end, one_update, carry)
        return trained

    @staticmethod
    def policy(agent: str, model: Model, layers: Any, scaling: Weights) -> Policy:
        return Policy(agent, model, networks.network, networks.as_weights(layers[0], scaling))


def _fit_seeds(
    agent: str, model: Model, seeds: Sequence[int], progress: bool, options: dict[str, Any]
) -> list[Policy]:
    settings = configure(Settings, agent, options)
    settings.scale_to(model)
    if agent == "ppo-pil" and (settings.model_free or settings.hide_ages):
        raise InputError("ppo-pil projects the stock by age, which takes the model and the ages.")
    scaling = experience.normalisation(model, settings, projected=agent == "ppo-pil")
    return experience.learn(Trainer, agent, model, settings, scaling, seeds, progress)


def fit(agent: str, model: Model, seed: int, progress: bool, **options: Any) -> Policy:
    return _fit_seeds(agent, model, [seed], progress, options)[0]


def train_ppo_seeds(
    env: Any, seeds: Sequence[int], *, agent: str = "ppo", progress: bool = True, **options: Any
) -> list[Policy]:
    """Train "ppo" or "ppo-pil" once for each seed, all in one `vmap`."""
    seeds = listed(fields.SEED, 1, 10_000)("seeds", list(seeds))
    agent = fields.choice("ppo", "ppo-pil")("agent", agent)
    return _fit_seeds(agent, trainable_model(env), seeds, progress, options)
