"""Marginal analysis by simulation: is one more unit worth it?

A network gives a fractional order, which is rounded. In every period, each run sends out a twin
that rounds the other way, and then follows the same policy through the same demands. The
difference of their returns is the slope of the value at the fractional order, with little noise
and no critic, and the network climbs it. This needs a value that is concave in the order.
"""

from collections.abc import Sequence
from dataclasses import asdict, dataclass

import jax
import jax.numpy as jnp
import optax

from perishgym.agents.rl import networks, rollouts
from perishgym.agents.rl.features import Features
from perishgym.agents.rl.networks import Params
from perishgym.agents.rl.rollouts import RolloutSettings, Runs
from perishgym.agents.rl.trainer import Carry, Statistics, Trainer, learn
from perishgym.agents.task import Task, delay
from perishgym.errors import InputError
from perishgym.models.arrays import Action, Array, Columns, State
from perishgym.models.base import Model
from perishgym.models.fields import listed, optional, real, setting, whole
from perishgym.policy import Policy, Weights, rule


@dataclass(kw_only=True, unsafe_hash=True)
class Settings(RolloutSettings):
    """`steps` counts those of the runs; their twins take `rollout_steps` times as many."""

    rollout_steps: int = setting(None, optional(whole(2, 10**4)))
    widths: Sequence[int] = setting((32, 32), listed(whole(1, 4096), 1, 10))
    learning_rate: float = setting(2e-3, real(0, 1, above=True))

    def scale_to(self, model: Model) -> None:
        if self.model_free or self.hide_ages:
            raise InputError("marginal steps twins of a run, which takes the whole model.")
        if self.episode_steps is not None:
            raise InputError("episode_steps would be ignored: the runs of marginal never end.")
        self.steps, self.num_envs = self.steps or 8_000_000, self.num_envs or 256
        self.rollout_steps = self.rollout_steps or int(min(2 * delay(model) + 12, 48))
        self.discount = self.discount or min(model.discount, 1 - 0.5 / self.rollout_steps)
        super().scale_to(model)


def _fractional(model: Model, outputs: Array) -> Array:
    return outputs[..., 0] + model.mean_demand(jnp).mean()


def _rounded(order: Array, room: Array) -> jax.Array:
    return jnp.clip(jnp.round(order), 0, room).astype("int32")


@rule("rounded_network")
@dataclass(frozen=True, kw_only=True)
class Rounded(Features):
    def __call__(self, model: Model, weights: Weights, state: State) -> Action:
        batch = networks.batch_of(state)
        seen = self.scaled(model, weights, state, batch)
        order = _fractional(model, networks.run_mlp(networks.params_in(weights), seen))
        return (_rounded(order, *networks.limits_of(model, state, batch)),)


class MarginalTrainer(Trainer[Settings]):
    """Arrays are `[slot, run]`. Slot 0 holds the runs, and the others a ring of their twins. For
    each twin it keeps the features at its birth, and the slope so far."""

    statistics = ("mean_reward",)

    def __init__(self, settings: Settings, model: Model, scaling: Weights):
        super().__init__(settings, model, scaling)
        self.network = networks.Mlp(settings.widths, 1, 0.1)
        self.shape = settings.rollout_steps + 1, settings.num_envs
        steps = self.updates * settings.rollout_steps
        rate = optax.warmup_cosine_decay_schedule(0, settings.learning_rate, steps // 50, steps)
        self.optimiser = optax.flatten(optax.adam(rate))

    def start(self, seed: Array) -> Carry:
        key, own_key, env_key = jax.random.split(jax.random.key(seed), 3)
        params = self.network.first_params(own_key, self.scaling["centre"])
        state, time = rollouts.start(self.model, self.settings, env_key)
        runs = Runs(tuple(jnp.broadcast_to(entry, self.shape) for entry in state), time)
        zeros = jnp.zeros(self.shape, "float32")
        kept = jnp.zeros((*self.shape, len(self.scaling["centre"])), "float32"), zeros, zeros
        return Carry(params, self.optimiser.init(params), runs, jnp.zeros(2, "float32"), key, kept)

    def loss(self, params: Params, seen: Array, slope: Array) -> Array:
        """Beyond the ends of the action space, only a slope that leads back counts."""
        order = _fractional(self.model, self.network.run(params, seen))
        outward = jnp.where(slope > 0, order > self.model.num_actions - 1, order < 0)
        return -(jnp.where(outward, 0, slope) * order).mean()

    def period(self, carry: Carry, keys: Array, clock: Array) -> Carry:
        model, slot, (born, weight, slope) = self.model, clock + 1, carry.extra
        gradient = jax.grad(self.loss)(carry.params, born[slot], slope[slot])
        params, optimiser_state = networks.apply_gradients(self.optimiser, gradient, *carry[:2])

        state: Columns = tuple(
            jnp.asarray(entry).at[slot].set(entry[0]) for entry in carry.runs.state
        )
        seen, (room,) = (
            self.observe(state, self.shape),
            networks.limits_of(model, state, self.shape),
        )
        order = _fractional(model, self.network.run(params, seen))
        action = _rounded(order, room)
        side = jnp.where((action[0] == 0) | ((order[0] > action[0]) & (action[0] < room[0])), 1, -1)
        action = action.at[slot].set(action[0] + side.astype("int32"))
        state, reward, _ = self.stepper.step(
            state, (action,), self.stepper.draw(keys[:, None], clock)
        )

        weight = (weight * self.settings.discount).at[slot].set(side.astype("float32"))
        slope = slope.at[slot].set(0) + weight * (reward - reward[0])
        moments = carry.reward_moments + 0.01 * (reward[0].mean() - carry.reward_moments)
        kept = born.at[slot].set(seen[0]), weight, slope
        return Carry(
            params, optimiser_state, carry.runs._replace(state=state), moments, carry.key, kept
        )

    def update(self, carry: Carry, number: Array) -> tuple[Carry, Statistics]:
        keys = rollouts.new_keys(jax.random.fold_in(carry.key, number), self.settings)
        slots = self.settings.rollout_steps
        carry = jax.lax.fori_loop(0, slots, lambda t, now: self.period(now, keys, t), carry)
        return carry, {"mean_reward": carry.reward_moments[0]}

    def policy(self, task: Task, params: Params) -> Policy:
        weights = networks.as_weights(params, self.scaling)
        return Policy(task.agent, task.model, Rounded(**asdict(self.features)), weights)


def fit(task: Task, settings: Settings) -> Policy:
    settings.scale_to(task.model)
    return learn(MarginalTrainer, task, settings, [task.seed])[0]
