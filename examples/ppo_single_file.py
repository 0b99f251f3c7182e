"""Proximal policy optimisation (Schulman et al. 2017) in one file, to copy and change.

    python examples/ppo_single_file.py --instance m3-exp6 --seed 1

Training uses only the gymnax interface: `reset`, `step` and the two spaces. It needs a `Discrete`
action, and it learns from sampled rewards. At the end, `perishgym.evaluate` reports how far the
policy is from the optimum. `--help` explains the options.
"""

import argparse
from dataclasses import dataclass, field, fields
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from flax.training.train_state import TrainState

import perishgym


def option(default, meaning):
    return field(default=default, metadata={"help": meaning})


@dataclass(frozen=True)
class Options:
    seed: int = option(0, "seed of the network, the environments and the sampled actions")
    steps: int = option(2_000_000, "environment steps in all, rounded down to whole updates")
    num_envs: int = option(128, "environments that run side by side")
    rollout_steps: int = option(32, "steps of each environment between two updates")
    epochs: int = option(2, "passes over each rollout")
    minibatches: int = option(8, "gradient steps in each pass; it must divide the rollout's size")
    width: int = option(64, "units in each of the two hidden layers")
    learning_rate: float = option(3e-3, "Adam's first step size, which falls linearly to zero")
    discount: float = option(0.98, "gamma; a little below the problem's own gives less noise")
    gae_lambda: float = option(0.5, "lambda; 0 trusts the critic alone, and 1 the sampled rewards")
    clip: float = option(0.2, "how far from 1 the probability ratio may move and still gain")
    value_weight: float = option(0.5, "weight of the critic's squared error in the loss")
    entropy_weight: float = option(0.2, "first weight of the entropy bonus, which falls to zero")
    max_gradient_norm: float = option(1.0, "a longer gradient is scaled down to this length")
    log_every: int = option(50, "updates between two lines of the log; 0 prints none")


class Mlp(nn.Module):
    width: int
    outputs: int
    output_scale: float = 1.0

    @nn.compact
    def __call__(self, x):
        for _ in range(2):
            x = nn.relu(nn.Dense(self.width, kernel_init=nn.initializers.he_uniform())(x))
        last = nn.initializers.variance_scaling(self.output_scale**2, "fan_in", "uniform")
        return nn.Dense(self.outputs, kernel_init=last)(x)


class ActorCritic(nn.Module):
    """From observations `[batch, entry]` to logits `[batch, action]` and values `[batch]`."""

    width: int
    num_actions: int

    @nn.compact
    def __call__(self, x):
        # Small logits make the first policy nearly uniform.
        logits = Mlp(self.width, self.num_actions, output_scale=0.01)(x)
        return logits, Mlp(self.width, 1)(x)[..., 0]


class Rollout(NamedTuple):
    """Each field begins with the axes `[step, environment]`."""

    observation: jax.Array
    action: jax.Array
    log_probability: jax.Array
    value: jax.Array
    reward: jax.Array
    next_observation: jax.Array  # the one that the step reached, before any reset
    terminated: jax.Array
    truncated: jax.Array


class Moments(NamedTuple):
    """A running mean and variance. They follow the policy, since older rollouts fade out."""

    mean: jax.Array
    variance: jax.Array

    def updated(self, samples, update):
        share = jnp.maximum(1 / (update + 1), 0.1)
        mean = self.mean + share * (samples.mean((0, 1)) - self.mean)
        variance = ((samples - mean) ** 2).mean((0, 1))
        return Moments(mean, self.variance + share * (variance - self.variance))

    def standardise(self, x, least_variance=0.25):
        """The floor keeps an entry that hardly varies from swamping the others when it does."""
        return (x - self.mean) / jnp.sqrt(jnp.maximum(self.variance, least_variance))


class Runner(NamedTuple):
    """All that passes from one update to the next."""

    learner: TrainState
    observation: jax.Array
    env_state: object
    observation_moments: Moments
    reward_moments: Moments
    key: jax.Array


def log_probability_of(logits, action):
    return (nn.log_softmax(logits) * nn.one_hot(action, logits.shape[-1])).sum(-1)


def collect(env, env_params, runner, key, options):
    """Step all environments with actions that are drawn from the current policy."""
    step_all = jax.vmap(env.step, in_axes=(0, 0, 0, None))

    def step(runner, key):
        action_key, env_key = jax.random.split(key)
        inputs = runner.observation_moments.standardise(runner.observation)
        logits, value = runner.learner.apply_fn(runner.learner.params, inputs)
        action = jax.random.categorical(action_key, logits)
        observation, env_state, reward, terminated, truncated, info = step_all(
            jax.random.split(env_key, options.num_envs), runner.env_state, action, env_params
        )
        row = Rollout(
            observation=runner.observation,
            action=action,
            log_probability=log_probability_of(logits, action),
            value=value,
            reward=reward,
            # Where an episode has just ended, `observation` already belongs to the next one.
            next_observation=info["final_observation"],
            terminated=terminated,
            truncated=truncated,
        )
        return runner._replace(observation=observation, env_state=env_state), row

    return jax.lax.scan(step, runner, jax.random.split(key, options.rollout_steps))


def estimate_advantages(rollout, next_value, options):
    """Generalised advantage estimation (Schulman et al. 2016).

    A time limit (truncation) stops an episode, but the shop would have gone on, so the value of
    the state reached still counts. Only a true end (termination) is worth zero. The sum over later
    steps stops at both, since those steps belong to another episode.
    """
    future = jnp.where(rollout.terminated, 0, next_value)
    td_error = rollout.reward + options.discount * future - rollout.value
    ended = rollout.terminated | rollout.truncated

    def step_back(later, row):
        td_error, ended = row
        advantage = td_error + options.discount * options.gae_lambda * jnp.where(ended, 0, later)
        return advantage, advantage

    last = jnp.zeros_like(td_error[0])
    return jax.lax.scan(step_back, last, (td_error, ended), reverse=True)[1]


def loss(params, apply_fn, rollout, advantage, entropy_weight, options):
    """PPO's loss on one minibatch, and the statistics for the log."""
    logits, value = apply_fn(params, rollout.observation)
    value_loss = jnp.mean((value - (rollout.value + advantage)) ** 2)

    advantage = (advantage - advantage.mean()) / (advantage.std() + 1e-8)
    log_ratio = log_probability_of(logits, rollout.action) - rollout.log_probability
    ratio = jnp.exp(log_ratio)
    clipped = jnp.clip(ratio, 1 - options.clip, 1 + options.clip)
    policy_loss = -jnp.minimum(ratio * advantage, clipped * advantage).mean()

    entropy = -(nn.softmax(logits) * nn.log_softmax(logits)).sum(-1).mean()
    statistics = {
        "policy_loss": policy_loss,
        "value_loss": value_loss,
        "entropy": entropy,
        "kl": jnp.mean(ratio - 1 - log_ratio),  # an unbiased estimate of KL(old, new)
        "clipped": jnp.mean(ratio != clipped),
    }
    return policy_loss + options.value_weight * value_loss - entropy_weight * entropy, statistics


def improve(learner, rollout, advantage, entropy_weight, key, options):
    """Take gradient steps on shuffled minibatches. Returns the learner and the mean statistics."""
    samples = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), (rollout, advantage))
    shuffle = jax.vmap(lambda key: jax.random.permutation(key, advantage.size))
    order = shuffle(jax.random.split(key, options.epochs))

    def gradient_step(learner, indices):
        minibatch = jax.tree.map(lambda x: x[indices], samples)
        gradients, statistics = jax.grad(loss, has_aux=True)(
            learner.params, learner.apply_fn, *minibatch, entropy_weight, options
        )
        return learner.apply_gradients(grads=gradients), statistics

    minibatches = order.reshape(options.epochs * options.minibatches, -1)
    learner, statistics = jax.lax.scan(gradient_step, learner, minibatches)
    return learner, jax.tree.map(jnp.mean, statistics)


def standardise(rollout, runner, options):
    """The rollout on the networks' scale, so that the same options suit any size of shop.

    A shift of the reward changes no preference here, since no action can shorten an episode.
    """
    reward = runner.reward_moments.standardise(rollout.reward, least_variance=1e-8)
    return rollout._replace(
        observation=runner.observation_moments.standardise(rollout.observation),
        next_observation=runner.observation_moments.standardise(rollout.next_observation),
        # A discounted sum of independent rewards then has a variance of 1.
        reward=reward * (1 - options.discount**2) ** 0.5,
    )


def train(env, env_params, options, network_class=ActorCritic):
    """Train on a gymnax environment. Returns a function from observations to greedy actions."""
    rollout_size = options.num_envs * options.rollout_steps
    updates = options.steps // rollout_size
    if updates < 1 or rollout_size % options.minibatches or not 0 <= options.discount < 1:
        raise ValueError(
            "steps must be at least num_envs × rollout_steps, minibatches must divide that "
            "product, and discount must be below 1."
        )
    network = network_class(options.width, env.action_space(env_params).n)
    gradient_steps = updates * options.epochs * options.minibatches
    optimiser = optax.chain(
        optax.clip_by_global_norm(options.max_gradient_norm),
        optax.adam(optax.linear_schedule(options.learning_rate, 0, gradient_steps), eps=1e-5),
    )

    @jax.jit
    def start(key):
        key, network_key, env_key = jax.random.split(key, 3)
        env_keys = jax.random.split(env_key, options.num_envs)
        observation, env_state = jax.vmap(env.reset, in_axes=(0, None))(env_keys, env_params)
        params = network.init(network_key, observation)
        learner = TrainState.create(apply_fn=network.apply, params=params, tx=optimiser)
        unscaled = (Moments(jnp.zeros(x), jnp.ones(x)) for x in (observation.shape[1:], ()))
        return Runner(learner, observation, env_state, *unscaled, key)

    @jax.jit
    def run_update(runner, env_params, update):
        key, collect_key, shuffle_key = jax.random.split(runner.key, 3)
        runner, rollout = collect(env, env_params, runner, collect_key, options)
        runner = runner._replace(
            reward_moments=runner.reward_moments.updated(rollout.reward, update)
        )
        scaled = standardise(rollout, runner, options)
        _, next_value = network.apply(runner.learner.params, scaled.next_observation)
        advantage = estimate_advantages(scaled, next_value, options)
        # The policy explores at first, and ends nearly deterministic, as it will be scored.
        entropy_weight = options.entropy_weight * (1 - update / updates) ** 2
        learner, statistics = improve(
            runner.learner, scaled, advantage, entropy_weight, shuffle_key, options
        )
        # These change last, so that the loss saw the same inputs as the policy that acted.
        moments = runner.observation_moments.updated(rollout.observation, update)
        runner = runner._replace(learner=learner, observation_moments=moments, key=key)
        return runner, statistics | {"reward": rollout.reward.mean()}

    runner = start(jax.random.key(options.seed))
    for update in range(updates):
        runner, statistics = run_update(runner, env_params, update)
        if options.log_every and (update % options.log_every == 0 or update == updates - 1):
            names = "reward", "policy_loss", "value_loss", "entropy", "kl", "clipped"
            figures = "  ".join(f"{name} {statistics[name]:.4f}" for name in names)
            print(f"steps {(update + 1) * rollout_size:>9,}  {figures}", flush=True)

    @jax.jit
    def policy(observations):
        inputs = runner.observation_moments.standardise(observations)
        return network.apply(runner.learner.params, inputs)[0].argmax(-1)

    return policy


def main():
    parser = argparse.ArgumentParser(
        description=__doc__.splitlines()[0], formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    parser.add_argument("--env", default="LeadTime-v0", help="the family")
    parser.add_argument("--instance", default="m3-exp6", help="one of its named instances")
    for each in fields(Options):
        flag = "--" + each.name.replace("_", "-")
        parser.add_argument(flag, type=each.type, default=each.default, **each.metadata)
    arguments = vars(parser.parse_args())

    env, env_params = perishgym.make(arguments.pop("env"), instance=arguments.pop("instance"))
    policy = train(env, env_params, Options(**arguments))
    report = perishgym.evaluate(env, policy)
    gap = "unknown" if report.gap_percent is None else f"{report.gap_percent:.3f}%"
    print(f"value {report.value:.3f} ({report.method}), gap to the optimum {gap}")


if __name__ == "__main__":
    main()
