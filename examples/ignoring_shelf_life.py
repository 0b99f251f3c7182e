"""What it costs to ignore that larger platelet orders arrive older (Abouee-Mehrizi et al., §6.4).

Solve as if deliveries were fresh, or as if their age did not depend on the order; then evaluate
that policy exactly under the true model. The 48 cases are the paper's.
"""

from itertools import product

import gymnasium as gym
import numpy as np
from scipy.special import softmax

import perishgym

SLOPES = [(0.4, 0.8), (0.2, 0.4), (-0.15, -0.05), (-0.2, -0.1), (-0.25, -0.15), (-0.3, -0.2)]
SLOPES += [(-0.35, -0.25), (-0.4, -0.3)]


def platelets(**keywords):
    return gym.make("perishgym/Platelet-v0", instance="adp-m3-exo-k10-w5", **keywords)


def observed_life(env, policy, slopes):
    """The shares of 1, 2 and 3 days left that a hospital would record under this policy."""
    (observation, _), orders = env.unwrapped.reset(seed=0), []
    for _ in range(1500):
        orders.append(policy(observation))
        observation, *_ = env.unwrapped.step(orders[-1])
    shares = softmax(np.array([0, 1, 0.5]) + np.outer(orders, (0, *slopes)), axis=1)
    return np.average(shares, axis=0, weights=orders) if any(orders) else None


gaps = {"fresh": [], "exogenous": []}
for slopes, fixed_cost, waste_cost in product(SLOPES, (10, 100), (5, 20, 80)):
    costs = {"fixed_cost": fixed_cost, "waste_cost": waste_cost}
    truth = platelets(slopes=slopes, **costs)
    beliefs = [0, 0, 1], observed_life(truth, perishgym.solve(truth).policy, slopes)
    for name, life in zip(gaps, beliefs, strict=True):
        if life is not None:  # a hospital that never orders has no deliveries to learn from
            policy = perishgym.solve(platelets(life_probabilities=life, **costs))
            gaps[name].append(perishgym.evaluate(truth, policy, runs=2).gap_percent)

for name, found in gaps.items():
    summary = f"mean gap {np.mean(found):.1f}%, worst {max(found):.1f}%, in {len(found)} cases"
    print(f"assuming {name} deliveries: {summary}")
