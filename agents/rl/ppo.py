"""Proximal policy optimisation (Schulman et al. 2017), with or without a memory."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import optax

from perishgym.agents.registry import AGENTS
from perishgym.agents.rl import actor_critic, networks, rollouts
from perishgym.agents.rl.actor_critic import Memory
from perishgym.agents.rl.networks import Params
from perishgym.agents.rl.rollouts import RolloutSettings, Runs
from perishgym.agents.rl.trainer import Carry, Statistics, Trainer, learn
from perishgym.agents.task import Callback, Task, check_callback, effect_steps, trainable
from perishgym.errors import InputError
from perishgym.models import fields
from perishgym.models.arrays import Array, Columns
from perishgym.models.base import Model
from perishgym.models.fields import listed, optional, real, setting, whole
from perishgym.policy import Policy, RecurrentPolicy, Rule, Weights

_FEWEST_UPDATES = 150  # by default, however few the steps


def _rarity(model: Model) -> int:
    """Above 1 where all cost is waste and shortage, and a long life makes both rare."""
    if model.holding_cost != 0 or model.continuous_time or model.shelf_life is None:
        return 1
    return min(max(2 * model.shelf_life + model.lead_time - 8, 1), 4)


def _default_steps(model: Model) -> int:
    """4 million, or more where an order takes more steps to judge."""
    if load := model.offered_load:  # a step is a single demand, so one order matters little
        return int(250_000 * (20 + load))
    return 50_000 * max(80, model.periods) * _rarity(model)


@dataclass(kw_only=True, unsafe_hash=True)
class Settings(RolloutSettings):
    epochs: int = setting(None, optional(whole(1, 1000)))
    minibatches: int = setting(None, optional(whole(1, 10**4)))
    learning_rate: float = setting(3e-3, real(0, 1, above=True))
    entropy: float = setting(None, optional(real(0, 10)))
    clip: float = setting(0.2, real(0, 10, above=True))
    gae_lambda: float = setting(None, optional(real(0, 1)))
    value_coefficient: float = setting(0.5, real(0, 1e6, above=True))
    max_gradient_norm: float = setting(1.0, real(0, 1e12, above=True))

    @property
    def hidden_size(self) -> int:
        return 0

    def _size_batches(self) -> None:
        fitting = self.steps // (_FEWEST_UPDATES * self.rollout_steps)
        self.num_envs = self.num_envs or min(max(fitting, 1), 256)
        usual = math.gcd(self.rollout_steps, 8 if self.num_envs > 8 else 2)
        self.minibatches = self.minibatches or usual
        if self.rollout_steps % self.minibatches and not self.hidden_size:
            fields.refuse("minibatches", "a divisor of rollout_steps", self.minibatches)

    def scale_to(self, model: Model) -> None:
        if self.projected and (self.model_free or self.hide_ages):
            raise InputError(
                "ppo-pil projects the stock by age, which takes the model and the ages."
            )
        load, self.steps = model.offered_load, self.steps or _default_steps(model)
        if self.entropy is None:
            self.entropy = 0.1 if load else 0.2
        super().scale_to(model)
        self._size_batches()
        # Where steps are few, each is used more often.
        self.epochs = self.epochs or (2 if self.steps > 1_000_000 else 4)
        # Even where an order's effects are short, a horizon of 20 costs up to 1% of the value; but
        # a short run cannot fit a critic for a longer one.
        horizon = max(min(self.steps // 32_768, 100 + 5 * load), 4 * effect_steps(model))
        self.discount = self.discount or min(model.discount, 1 - 1 / horizon)
        if self.gae_lambda is None:
            lag = 1.5 if load else model.lead_time
            # A critic that cannot tell old stock from fresh misleads, so the rewards count longer.
            if self.hide_ages and not self.hidden_size and (life := model.periods_on_sale):
                lag += 2 * life
            self.gae_lambda = 1 - 1 / (2 + lag)
            if _rarity(model) > 1 and not self.hide_ages:  # rare costs are noisier than the critic
                self.gae_lambda **= 2


@dataclass(kw_only=True, unsafe_hash=True)
class ProjectedSettings(Settings):
    projected = True


@dataclass(kw_only=True, unsafe_hash=True)
class RecurrentSettings(Settings):
    memory: int = setting(32, whole(1, 4096))
    widths: Sequence[int] = setting((64,), listed(whole(1, 4096), 1, 10))

    @property
    def hidden_size(self) -> int:
        return self.memory

    def _size_batches(self) -> None:
        """A minibatch holds whole runs, so derived sizes are made to divide."""
        runs_given, minibatches_given = self.num_envs, self.minibatches
        super()._size_batches()
        if not minibatches_given:
            self.minibatches = min(self.minibatches, self.num_envs)
        if not runs_given and self.num_envs > self.minibatches:
            self.num_envs -= self.num_envs % self.minibatches

    def scale_to(self, model: Model) -> None:
        self.steps = self.steps or 2_000_000
        super().scale_to(model)


class Batch(NamedTuple):
    """Arrays are `[time, run]`. `hidden` is the memory before each step."""

    hidden: Array
    inputs: Array
    limits: Columns
    action: Columns
    log_probability: Array
    done: Array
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
    td_error = reward + discount * jnp.where(terminated, 0, next_value) - value

    def back(later: jax.Array, step: tuple[jax.Array, Array]) -> tuple[jax.Array, jax.Array]:
        estimate = step[0] + discount * gae_lambda * jnp.where(step[1], 0, later)
        return estimate, estimate

    return jax.lax.scan(back, jnp.zeros_like(td_error[0]), (td_error, done), reverse=True)[1]


def minibatches(key: Array, count: int, settings: Settings) -> Array:
    """`[gradient step, index]`: `range(count)`, shuffled and split anew for each epoch. If it does
    not split evenly, the first few indices come again."""
    shuffle = jax.vmap(partial(jax.random.permutation, x=count))
    order = shuffle(jax.random.split(key, settings.epochs))
    filled = np.arange(count + -count % settings.minibatches) % count
    return order[:, filled].reshape(settings.epochs * settings.minibatches, -1)


class PpoTrainer(Trainer[Settings]):
    statistics = "mean_reward", "policy_loss", "value_loss", "entropy", "approx_kl", "clip_fraction"

    def __init__(self, settings: Settings, model: Model, scaling: Weights):
        super().__init__(settings, model, scaling)
        gradient_steps = self.updates * settings.epochs * settings.minibatches
        adam = optax.adam(
            optax.linear_schedule(settings.learning_rate, 0, gradient_steps), eps=1e-5
        )
        clipping = optax.clip_by_global_norm(settings.max_gradient_norm)
        self.optimiser = optax.flatten(optax.chain(clipping, adam))

    def start(self, seed: Array) -> Carry:
        settings, sizes, count = self.settings, self.model.action_sizes, self.settings.num_envs
        hidden = jnp.zeros((count, settings.hidden_size), "float32")
        memory = actor_critic.remember(self.model, self.scaling, hidden, (0,) * len(sizes))
        example = jnp.tile(self.scaling["centre"], (count, 1))
        params, key, env_key = actor_critic.first_params(
            jax.random.key(seed), settings.widths, sum(sizes), memory, example
        )
        runs, moments = rollouts.start(self.model, settings, env_key), jnp.zeros(2, "float32")
        return Carry(params, self.optimiser.init(params), runs, moments, key, memory)

    def collect(self, carry: Carry, update: Array) -> tuple[Carry, Batch, Array]:
        """One rollout, and its mean reward."""
        settings, model, params = self.settings, self.model, carry.params
        key, env_key = jax.random.split(carry.key)
        keys, count = rollouts.new_keys(env_key, settings), (settings.num_envs,)

        def period(
            now: tuple[Runs, Memory], clock: Array
        ) -> tuple[tuple[Runs, Memory], tuple[Any, rollouts.Outcome, Memory]]:
            runs, before = now
            inputs = actor_critic.inputs_of(self.observe(runs.state, count), before)
            hidden = actor_critic.read(params, before.hidden, inputs)
            limits = networks.limits_of(model, runs.state, count)
            logits = networks.heads(model, actor_critic.actor(params, hidden, inputs), limits)
            action = networks.sampled(logits, self.stepper.draw(keys[::-1], clock))
            runs, outcome = rollouts.advance(self.stepper, settings, runs, action, keys, clock)
            memory = actor_critic.remember(model, self.scaling, hidden, action)
            step = before.hidden, inputs, limits, action, networks.log_probability(logits, action)
            kept = jax.tree.map(lambda x: x * ~outcome.done[:, None], memory)
            return (runs, kept), (step, outcome, memory)

        (runs, kept), (steps, outcome, memory) = jax.lax.scan(
            period, (carry.runs, carry.extra), jnp.arange(settings.rollout_steps)
        )
        moments = rollouts.tracked(carry.reward_moments, outcome.reward, update)
        reward = rollouts.standardised(outcome.reward, moments, settings.discount)
        value = actor_critic.critic(params, memory.hidden, steps[1])
        later = actor_critic.inputs_of(self.observe(outcome.after, reward.shape), memory)
        next_value = actor_critic.critic(
            params, actor_critic.read(params, memory.hidden, later), later
        )
        ends, rates = (outcome.terminated, outcome.done), (settings.discount, settings.gae_lambda)
        advantage = advantages(reward, value, next_value, *ends, *rates)
        batch = Batch._make((*steps, outcome.done, advantage, advantage + value))
        carry = carry._replace(runs=runs, reward_moments=moments, key=key, extra=kept)
        return carry, batch, outcome.reward.mean()

    def loss(self, params: Params, batch: Batch, update: Array) -> tuple[Array, Statistics]:
        def replay(hidden: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
            hidden = actor_critic.read(params, hidden, step[0])
            return hidden * ~step[1][:, None], hidden

        settings = self.settings
        hidden = jax.lax.scan(replay, batch.hidden[0], (batch.inputs, batch.done))[1]
        outputs = actor_critic.actor(params, hidden, batch.inputs)
        value = actor_critic.critic(params, hidden, batch.inputs)
        logits = networks.heads(self.model, outputs, batch.limits)
        log_ratio = networks.log_probability(logits, batch.action) - batch.log_probability
        ratio = jnp.exp(log_ratio)
        advantage = (batch.advantage - batch.advantage.mean()) / (batch.advantage.std() + 1e-8)
        clipped = jnp.clip(ratio, 1 - settings.clip, 1 + settings.clip)
        gain = jnp.minimum(ratio * advantage, clipped * advantage)
        entropy = -jnp.asarray(
            sum((jax.nn.softmax(x) * jax.nn.log_softmax(x)).sum(-1) for x in logits)
        )
        bonus = (settings.entropy * (1 - update / self.updates) ** 3).astype("float32")
        value_loss = (value - batch.target) ** 2
        parts: Statistics = {"policy_loss": -gain, "value_loss": value_loss, "entropy": entropy}
        parts |= {"approx_kl": ratio - 1 - log_ratio, "clip_fraction": ratio != clipped}
        return (settings.value_coefficient * value_loss - gain - bonus * entropy).mean(), parts

    def update(self, carry: Carry, number: Array) -> tuple[Carry, Statistics]:
        carry, batch, mean_reward = self.collect(carry, number)
        # A memory needs whole runs. Without one, shuffling whole time steps mixes the batch enough,
        # since the environments are independent.
        if self.settings.hidden_size:
            axis, key, order_key = 1, carry.key, jax.random.fold_in(carry.key, number)
        else:
            axis, (key, order_key) = 0, jax.random.split(carry.key)

        def gradient_step(
            now: tuple[Params, optax.OptState], rows: Array
        ) -> tuple[tuple[Params, optax.OptState], Statistics]:
            index = (slice(None),) * axis + (rows,)
            part = jax.tree.map(lambda x: rollouts.over_devices(x[index], 1), batch)
            gradients, parts = jax.grad(self.loss, has_aux=True)(now[0], part, number)
            means = {name: x.mean() for name, x in parts.items()}
            return networks.apply_gradients(self.optimiser, gradients, *now), means

        order = minibatches(order_key, batch.done.shape[axis], self.settings)
        (params, state), means = jax.lax.scan(gradient_step, carry[:2], order)
        statistics = {name: x.mean() for name, x in means.items()} | {"mean_reward": mean_reward}
        return carry._replace(params=params, optimiser_state=state, key=key), statistics

    def policy(self, task: Task, params: Params) -> Policy:
        if not self.settings.hidden_size:
            weights = networks.as_weights(params["actor"], self.scaling)
            return Policy(task.agent, task.model, networks.Greedy(**asdict(self.features)), weights)
        size = self.settings.hidden_size + len(self.model.action_sizes)
        rule = actor_critic.Recurrent(memory_size=size, **asdict(self.features))
        return RecurrentPolicy(
            task.agent, task.model, cast(Rule, rule), networks.as_weights(params, self.scaling)
        )


def fit(task: Task, settings: Settings) -> Policy:
    settings.scale_to(task.model)
    return learn(PpoTrainer, task, settings, [task.seed])[0]


def train_ppo_seeds(
    env: object,
    seeds: Sequence[int],
    *,
    agent: str = "ppo",
    progress: bool = True,
    callback: Callback | None = None,
    **options: object,
) -> list[Policy]:
    """Train PPO once for each seed, all in one `vmap`.

    Args:
        env: a plain environment of any interface.
        seeds: up to 10,000 seeds.
        agent: "ppo" or "ppo-pil".
        progress: show progress on standard error.
        callback: as for `train`. It is called for each seed in turn.
        options: the agent's settings.

    Returns:
        A `Policy` for each seed.
    """
    seeds = listed(fields.SEED, 1, 10_000)("seeds", list(seeds))
    agent = fields.choice("ppo", "ppo-pil")("agent", agent)
    task = Task(agent, trainable(env).read_model(), seeds[0], progress, check_callback(callback))
    settings = AGENTS[agent].configured(agent, options)
    assert isinstance(settings, Settings)
    settings.scale_to(task.model)
    return learn(PpoTrainer, task, settings, seeds)
