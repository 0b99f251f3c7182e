"""Stable-Baselines3 PPO on a batch, with `VecNormalize`. Needs the extra `sb3`."""

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecMonitor, VecNormalize

import perishgym
from perishgym.wrappers import ExpectedReward, to_sb3

torch.set_num_threads(1)  # on a network this small, threads only wait for each other
batch = gym.make_vec("perishgym/LeadTime-v0", num_envs=64, autoreset_mode="SameStep")
envs = VecNormalize(VecMonitor(to_sb3(ExpectedReward(batch))), gamma=0.9)
settings = {"gamma": 0.9, "gae_lambda": 0.7, "learning_rate": 2e-3, "batch_size": 256}
agent = PPO("MlpPolicy", envs, n_steps=32, seed=0, **settings).learn(100_000)

report = perishgym.evaluate("LeadTime-v0", agent)  # the agent brings its statistics along
print(f"{report.method} gap {report.gap_percent:.2f}%")

envs.training = False
theirs = evaluate_policy(agent, envs, 256, return_episode_rewards=True)[0]
undiscounted = gym.make("perishgym/LeadTime-v0", discount=1)
ours = perishgym.simulate(undiscounted, agent, warmup=0, periods=365, runs=2000).returns
print(f"a year's reward: {np.mean(theirs):.0f} by their rollouts, {np.mean(ours):.0f} by ours")
