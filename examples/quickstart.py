"""Make an environment, solve it exactly, and see how far two policies are from the optimum."""

import gymnasium as gym
import numpy as np

import perishgym

env = gym.make("perishgym/LeadTime-v0", instance="m2-exp1")
print(f"optimal value {perishgym.solve(env).value:.2f}")


def order_up_to_six(observations):
    return np.clip(6 - observations.sum(axis=-1), 0, 10)


ppo = perishgym.train(env, "ppo", steps=500_000)
for name, policy in (("order up to six", order_up_to_six), ("ppo", ppo)):
    print(f"{name}: gap {perishgym.evaluate(env, policy).gap_percent:.2f}%")
