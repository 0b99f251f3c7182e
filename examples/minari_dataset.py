"""Minari: record the optimal policy, reload the data, and score a policy cloned from it."""

import gymnasium as gym
import minari
import numpy as np

import perishgym
from perishgym.wrappers import ProjectedInventory

plain = gym.make("perishgym/LeadTime-v0", instance="ortega-m2")
optimal, recorder = perishgym.solve(plain), minari.DataCollector(ProjectedInventory(plain))
for seed in range(30):
    (observation, _), done = recorder.reset(seed=seed), False
    while not done:
        observation, _, _, done, _ = recorder.step(optimal(observation[:2]))
recorder.create_dataset("perishgym/optimal-v0", algorithm_name="value iteration")

dataset = minari.load_dataset("perishgym/optimal-v0")
env = dataset.recover_environment()  # from its spec, with the wrapper
pairs = {
    tuple(o): a for run in dataset for o, a in zip(run.observations, run.actions, strict=False)
}
seen, actions = np.array(list(pairs)), np.array(list(pairs.values()))


def nearest_neighbour(observations):
    return actions[abs(observations[:, None] - seen).sum(-1).argmin(1)]


report = perishgym.evaluate(env, nearest_neighbour)
print(f"{report.method} value {report.value:.3f}, gap {report.gap_percent:.2f}%")
