"""Stable-Baselines3 PPO, on one environment and on a batch. Needs the extra `sb3`."""

import gymnasium as gym
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import perishgym
from perishgym.wrappers import ExpectedReward, NormalizeObservation, to_sb3


def wrapped(env):
    return NormalizeObservation(ExpectedReward(env))


torch.set_num_threads(1)  # on a network this small, threads only wait for each other
single = wrapped(gym.make("perishgym/LeadTime-v0"))
batch = wrapped(gym.make_vec("perishgym/LeadTime-v0", num_envs=64, autoreset_mode="SameStep"))
settings = {"gamma": 0.9, "gae_lambda": 0.7, "learning_rate": 2e-3, "batch_size": 256, "seed": 0}

for name, envs in (("one environment", DummyVecEnv([lambda: single])), ("a batch", to_sb3(batch))):
    scaled = VecNormalize(envs, norm_obs=False, gamma=0.9)  # PPO needs rewards of about size 1
    agent = PPO("MlpPolicy", scaled, n_steps=2048 // envs.num_envs, **settings).learn(100_000)
    report = perishgym.evaluate(single, lambda x, a=agent: a.predict(x, deterministic=True)[0])
    print(f"{name}: {report.method} gap {report.gap_percent:.2f}%")
