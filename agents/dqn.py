"""Double DQN (van Hasselt et al. 2016) with a duelling head, compiled end to end.

With a `teacher`, rewards are shaped as by De Moor et al. (2022): with Φ(s, a) = −k |a − the
teacher's order|, each reward gains Φ of its own step, less Φ of the step before divided by γ.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from perishgym.agents import experience, networks
from perishgym.agents.catalogue import check_agent
from perishgym.agents.experience import Carry
from perishgym.agents.heuristics import HEURISTICS
from perishgym.agents.training import train
from perishgym.models.arrays import Array, State
from perishgym.models.base import Model
from perishgym.models.compiled import Stepper
from perishgym.models.fields import choice, configure, flag, optional, real, setting, whole
from perishgym.policy import Policy, Weights

_TEACHER = "teacher"  # the key of its parameters, while training


@dataclass(kw_only=True, unsafe_hash=True)
class Settings(experience.Settings):
    model_free: bool = setting(True, flag)
    rollout_steps: int = setting(8, whole(1, 10**4))
    gradient_steps: int = setting(None, optional(whole(1, 10**9)))
    batch_size: int = setting(128, whole(1, 10**6))
    buffer_size: int = setting(1_000_000, whole(1, 10**8))
    learning_rate: float = setting(1e-3, real(0, 1, above=True))
    target_rate: float = setting(0.02, real(0, 1, above=True))
    exploration: float = setting(0.1, real(0, 1))
    teacher: str | None = setting(None, optional(choice(*HEURISTICS)))
    shaping: float = setting(1, real())

    def scale_to(self, model: Model) -> None:
        self.steps = self.steps or 1_000_000
        super().scale_to(model)
        self.num_envs = self.num_envs or min(max(self.steps // 2500, 1), 256)
        self.gradient_steps = self.gradient_steps or int(30 * self.steps**0.5)
        memory = experience.delay(model) + getattr(model, "shelf_life", 2)
        self.discount = self.discount or min(model.discount, 1 - 1 / (10 * memory))


class Transition(NamedTuple):
    features: Array
    action: Array
    reward: Array
    next_features: Array
    next_room: Array
    terminated: Array


class Trainer:
    """It keeps the target network, the replay buffer, and each run's last potential."""

    def __init__(self, settings: Settings, model: Model, scaling: Weights):
        self.settings, self.scaling, self.updates = settings, scaling, settings.updates(model)
        self.stepper = Stepper(model, settings.expected_rewards)
        self.model, self.each = self.stepper.model, settings.rollout_steps * settings.num_envs
        self.slots = min(self.updates, max(settings.buffer_size // self.each, 1))
        self.descents = max(settings.gradient_steps // self.updates, 1)
        rate = optax.linear_schedule(settings.learning_rate, 0, self.descents * self.updates)
        self.optimiser = optax.flatten(optax.adam(rate))
        # The last output is the state's value. Each product adds the advantage of its own order.
        self.network: Any = networks.Mlp(settings.widths, sum(model.action_sizes) + 1, 0.1)

    def q_value(self, outputs: Array, action: Array) -> Array:
        heads = networks.heads(self.model, outputs[..., :-1], jnp.array(self.model.num_actions))
        return outputs[..., -1] + sum(
            (head * jax.nn.one_hot(order, head.shape[-1], dtype=head.dtype)).sum(-1) - head.mean(-1)
            for head, order in zip(heads, self.model.split_action(action), strict=True)
        )

    def potential(self, state: State, action: Array) -> Array:
        if self.settings.teacher is None:
            return jnp.zeros(action.shape, "float32")
        rule, model = HEURISTICS[self.settings.teacher].rule, self.model
        advised = rule(model, {"theta": self.scaling[_TEACHER]}, state)
        advised = jnp.minimum(advised, model.room(jnp, state))
        pairs = zip(model.split_action(action), model.split_action(advised), strict=True)
        return jnp.asarray(-self.settings.shaping * sum(abs(a - b) for a, b in pairs), "float32")

    def start(self, seed: Array) -> Carry:
        key, own_key, env_key = jax.random.split(jax.random.key(seed), 3)
        layers = self.network.init(own_key, self.scaling["centre"])
        runs, size = experience.start(self.model, self.settings, env_key), self.slots * self.each
        seen = jnp.zeros((size, len(self.scaling["centre"])), "float32")
        whole_numbers, floats = jnp.zeros(size, "int32"), jnp.zeros(size, "float32")
        buffer = Transition(seen, whole_numbers, floats, seen, whole_numbers, floats > 0)
        kept = layers, buffer, jnp.zeros(self.settings.num_envs, "float32")
        return Carry(layers, self.optimiser.init(layers), runs, jnp.zeros(2, "float32"), key, kept)

    def collect(self, carry: Carry, update: Array, key: Array) -> tuple[Any, Transition]:
        settings, model, count = self.settings, self.model, (self.settings.num_envs,)
        keys = experience.new_keys(key, settings)
        at_random = jnp.maximum(1 - 10 * update / self.updates, settings.exploration / 5)

        def period(now: Any, clock: Array) -> Any:
            (runs, before), draw = now, self.stepper.draw(keys[::-1], clock)
            seen = networks.features(model, self.scaling, runs.state, count)
            outputs = self.network.apply(carry.layers, seen)[..., :-1]
            # Orders next to the best teach the most, so exploration is mostly a little noise.
            noise = jnp.where(draw.uniform() < at_random, 1e3, settings.exploration)[:, None]
            logits = networks.heads(
                model, outputs / (noise + 1e-6), networks.room_of(model, runs.state, count)
            )
            action = networks.sampled(model, logits, draw)
            potential = self.potential(runs.state, action)
            runs, outcome = experience.advance(self.stepper, settings, runs, action, keys, clock)
            reward = outcome.reward + potential * ~outcome.terminated - before / settings.discount
            after = networks.features(model, self.scaling, outcome.after, count)
            room = networks.room_of(model, outcome.after, count)
            step = Transition(seen, action, reward, after, room, outcome.terminated)
            return (runs, potential * ~outcome.done), step

        return jax.lax.scan(period, (carry.runs, carry.kept[2]), jnp.arange(settings.rollout_steps))

    def loss(self, layers: Any, target: Any, batch: Transition) -> Array:
        # One network picks the next order, and the other values it.
        later = self.network.apply(layers, batch.next_features)[..., :-1]
        best = networks.greedy(self.model, later, batch.next_room)
        future = self.q_value(self.network.apply(target, batch.next_features), best)
        aim = batch.reward + self.settings.discount * jnp.where(batch.terminated, 0, future)
        value = self.q_value(self.network.apply(layers, batch.features), batch.action)
        return ((value - aim) ** 2).mean()

    def train(self, carry: Carry, first: int, end: int) -> Carry:
        settings = self.settings

        def one_update(update: Array, carry: Carry) -> Carry:
            key, env_key, replay_key = jax.random.split(carry.key, 3)
            (runs, potential), new = self.collect(carry, update, env_key)
            moments = experience.tracked(carry.rewards, new.reward, update)

            def store(old: Array, rows: Array) -> Array:
                rows, place = rows.reshape(-1, *old.shape[1:]), update % self.slots * self.each
                return jax.lax.dynamic_update_slice_in_dim(old, rows, place, 0)

            buffer = jax.tree.map(store, carry.kept[1], new)
            filled, shape = (
                jnp.minimum(update + 1, self.slots) * self.each,
                (self.descents, settings.batch_size),
            )

            def descend(now: Any, rows: Array) -> Any:
                (layers, optimiser, target), batch = now, jax.tree.map(lambda x: x[rows], buffer)
                reward = experience.standardised(batch.reward, moments, settings.discount)
                gradient = jax.grad(self.loss)(layers, target, batch._replace(reward=reward))
                layers, optimiser = networks.descended(self.optimiser, gradient, layers, optimiser)
                target = optax.incremental_update(layers, target, settings.target_rate)
                return (layers, optimiser, target), None

            now, rows = (
                (carry.layers, carry.optimiser, carry.kept[0]),
                jax.random.randint(replay_key, shape, 0, filled),
            )
            (layers, optimiser, target), _ = jax.lax.scan(descend, now, rows)
            return Carry(layers, optimiser, runs, moments, key, (target, buffer, potential))

        trained: Carry = jax.lax.fori_loop(first, end, one_update, carry)
        return trained

    @staticmethod
    def policy(agent: str, model: Model, layers: Any, scaling: Weights) -> Policy:
        """Acting needs only the advantages."""
        weights, last = networks.as_weights(layers, scaling), f"Dense_{len(layers['params']) - 1}/"
        kept = {
            k: w[..., :-1] if k.startswith(last) else w for k, w in weights.items() if k != _TEACHER
        }
        return Policy(agent, model, networks.network, kept)


def fit(agent: str, model: Model, seed: int, progress: bool, **options: Any) -> Policy:
    settings = configure(Settings, agent, options)
    settings.scale_to(model)
    scaling = experience.normalisation(model, settings)
    if settings.teacher:
        teacher = train(model, check_agent(settings.teacher, model), seed=seed, progress=progress)
        scaling[_TEACHER] = teacher.weights["theta"]
    return experience.learn(Trainer, agent, model, settings, scaling, [seed], progress)[0]
