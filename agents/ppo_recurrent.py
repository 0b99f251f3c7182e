"""PPO with a memory, for where the ages are hidden.

A GRU reads each observation and the order before it. The actor and the critic both see its state
beside the observation, and gradients flow back through a whole rollout.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from perishgym.agents import experience, networks, ppo
from perishgym.agents.experience import Carry
from perishgym.models.arrays import Array, State, stack
from perishgym.models.base import Model
from perishgym.models.compiled import Stepper
from perishgym.models.fields import configure, listed, setting, whole
from perishgym.policy import MEMORY, Policy, RecurrentPolicy, Weights, rule


@dataclass(kw_only=True, unsafe_hash=True)
class Settings(ppo.Settings):
    memory: int = setting(32, whole(1, 4096))
    widths: Sequence[int] = setting((64,), listed(whole(1, 4096), 1, 10))
    remembers = True

    def scale_to(self, model: Model) -> None:
        self.steps = self.steps or 2_000_000
        super().scale_to(model)
        self.minibatches = min(self.minibatches, self.num_envs)
        self.num_envs -= self.num_envs % self.minibatches  # a minibatch holds whole runs


class Network(nn.Module):
    widths: Sequence[int]
    memory: int
    outputs: int

    def setup(self) -> None:
        self.cell = nn.GRUCell(self.memory)
        self.actor = networks.Mlp(self.widths, self.outputs, output_scale=0.01)
        self.critic = networks.Mlp(self.widths, 1)

    def read(self, hidden: Array, seen: Array) -> Array:
        with jax.default_matmul_precision("highest"):
            return self.cell(hidden, seen)[0]

    def judge(self, hidden: Array, seen: Array) -> tuple[Array, Array]:
        both = jnp.concatenate([hidden, seen], -1)
        return self.actor(both), self.critic(both)[..., 0]

    def __call__(self, hidden: Array, seen: Array) -> tuple[Array, Array, Array]:
        hidden = self.read(hidden, seen)
        return hidden, *self.judge(hidden, seen)


def _inputs(model: Model, scaling: Weights, state: State, last: Array) -> Array:
    return jnp.concatenate([networks.features(model, scaling, state, last.shape[:-1]), last], -1)


def _orders(model: Model, scaling: Weights, action: Array) -> Array:
    """An action as an input, on the scale of the stock."""
    return (
        stack(jnp, model.split_action(action), action.shape)
        * model.batch_size
        / scaling["scale"][0]
    )


@rule
def recurrent(model: Model, weights: Weights, state: State, memory: Array) -> tuple[Array, Array]:
    """The memory is the GRU's state, and then the last order."""
    layers, (hidden, last) = (
        networks.layers_in(weights),
        jnp.split(memory, [memory.shape[-1] - len(model.action_sizes)], -1),
    )
    *widths, outputs = (len(layer["bias"]) for _, layer in sorted(layers["actor"].items()))
    network: Any = Network(widths, hidden.shape[-1], outputs)
    hidden, logits, _ = network.apply(
        {"params": layers}, hidden, _inputs(model, weights, state, last)
    )
    action = networks.greedy(model, logits, networks.room_of(model, state, hidden.shape[:-1]))
    return action, jnp.concatenate([hidden, _orders(model, weights, action)], -1)


class Trainer:
    def __init__(self, settings: Settings, model: Model, scaling: Weights):
        self.settings, self.scaling = settings, scaling
        self.stepper = Stepper(model, settings.expected_rewards)
        self.model, self.optimiser = self.stepper.model, settings.optimiser(model)
        self.network: Any = Network(settings.widths, settings.memory, sum(model.action_sizes))

    def start(self, seed: Array) -> Carry:
        key, own_key, env_key = jax.random.split(jax.random.key(seed), 3)
        runs, count = experience.start(self.model, self.settings, env_key), self.settings.num_envs
        sizes = self.settings.memory, len(self.model.action_sizes)
        hidden, last = (jnp.zeros((count, size), "float32") for size in sizes)
        layers = self.network.init(
            own_key, hidden, _inputs(self.model, self.scaling, runs.state, last)
        )
        moments = jnp.zeros(2, "float32")
        return Carry(layers, self.optimiser.init(layers), runs, moments, key, (hidden, last))

    def collect(self, carry: Carry, update: Array) -> tuple[Carry, ppo.Batch]:
        settings, model, count = self.settings, self.model, (self.settings.num_envs,)
        key, env_key = jax.random.split(carry.key)
        keys, run = (
            experience.new_keys(env_key, settings),
            partial(self.network.apply, carry.layers),
        )

        def period(now: Any, clock: Array) -> Any:
            runs, (hidden, last) = now
            seen = _inputs(model, self.scaling, runs.state, last)
            room, (hidden, outputs, value) = (
                networks.room_of(model, runs.state, count),
                run(hidden, seen),
            )
            logits = networks.heads(model, outputs, room)
            action = networks.sampled(model, logits, self.stepper.draw(keys[::-1], clock))
            runs, outcome = experience.advance(self.stepper, settings, runs, action, keys, clock)
            last, going_on = _orders(model, self.scaling, action), ~outcome.done[:, None]
            next_value = run(hidden, _inputs(model, self.scaling, outcome.after, last))[2]
            chosen = (seen, going_on), room, action, networks.log_probability(model, logits, action)
            return (runs, (hidden * going_on, last * going_on)), (
                chosen,
                outcome,
                value,
                next_value,
            )

        (runs, kept), (chosen, outcome, value, next_value) = jax.lax.scan(
            period, (carry.runs, carry.kept), jnp.arange(settings.rollout_steps)
        )
        moments = experience.tracked(carry.rewards, outcome.reward, update)
        reward = experience.standardised(outcome.reward, moments, settings.discount)
        ends, rates = (outcome.terminated, outcome.done), (settings.discount, settings.gae_lambda)
        advantage = ppo.advantages(reward, value, next_value, *ends, *rates)
        batch = ppo.Batch._make((*chosen, advantage, advantage + value))
        return carry._replace(runs=runs, rewards=moments, key=key, kept=kept), batch

    def loss(self, layers: Any, first: Array, batch: ppo.Batch, update: Array) -> Array:
        def read(hidden: Array, step: Any) -> tuple[Array, Array]:
            hidden = self.network.apply(layers, hidden, step[0], method="read")
            return hidden * step[1], hidden

        hidden = jax.lax.scan(read, first, batch.features)[1]
        outputs, value = self.network.apply(layers, hidden, batch.features[0], method="judge")
        return ppo.clipped_loss(self.model, self.settings, update, batch, outputs, value)

    def train(self, carry: Carry, first: int, end: int) -> Carry:
        settings = self.settings

        def one_update(update: Array, carry: Carry) -> Carry:
            hidden, (carry, batch) = carry.kept[0], self.collect(carry, update)
            order = ppo.minibatches(
                jax.random.fold_in(carry.key, update), settings.num_envs, settings
            )

            def descend(now: Any, runs: Array) -> Any:
                part = jax.tree.map(lambda x: x[:, runs], batch)
                gradient = jax.grad(self.loss)(now[0], hidden[runs], part, update)
                return networks.descended(self.optimiser, gradient, *now), None

            (layers, optimiser), _ = jax.lax.scan(descend, (carry.layers, carry.optimiser), order)
            return carry._replace(layers=layers, optimiser=optimiser)

        trained: Carry = jax.lax.fori_loop(first, end, one_update, carry)
        return trained

    @staticmethod
    def policy(agent: str, model: Model, layers: Any, scaling: Weights) -> Policy:
        weights = networks.as_weights(layers, scaling)
        size = len(weights["cell/hn/bias"]) + len(model.action_sizes)
        return RecurrentPolicy(
            agent, model, recurrent, weights | {MEMORY: np.zeros(size, "float32")}
        )


def fit(agent: str, model: Model, seed: int, progress: bool, **options: Any) -> Policy:
    settings = configure(Settings, agent, options)
    settings.scale_to(model)
    scaling = experience.normalisation(model, settings)
    return experience.learn(Trainer, agent, model, settings, scaling, [seed], progress)[0]
