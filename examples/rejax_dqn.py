"""rejax: DQN on two products, compiled end to end."""

import jax
from rejax import DQN

import perishgym
from perishgym.wrappers import FiveValueStep, FlattenAction, NormalizeObservation

plain, params = perishgym.make("Substitution-v0", demand_mean=(2, 2), max_order=(4, 4))
env = FiveValueStep(FlattenAction(NormalizeObservation(plain)))
settings = {"gamma": 0.9, "learning_rate": 5e-4, "num_envs": 16, "target_update_freq": 1000}
algorithm = DQN.create(env=env, total_timesteps=262_144, eval_freq=262_144, **settings)
state, _ = jax.jit(algorithm.train)(jax.random.key(0))


@jax.jit
def greedy(observations):
    return algorithm.agent.apply(state.q_ts.params, observations).argmax(-1)


report = perishgym.evaluate(env, greedy)
print(f"{report.method} value {report.value:.3f}, gap {report.gap_percent:.2f}%")
