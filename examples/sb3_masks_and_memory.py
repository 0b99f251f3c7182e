"""sb3-contrib: MaskablePPO through our wrappers, and RecurrentPPO. Each is a policy as it is."""

import gymnasium as gym
import torch
from sb3_contrib import MaskablePPO, RecurrentPPO
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import perishgym
from perishgym.wrappers import NormalizeObservation, OrderUpToAction

torch.set_num_threads(1)
env = OrderUpToAction(NormalizeObservation(gym.make("perishgym/LostSales-v0")))
envs = VecNormalize(DummyVecEnv([lambda: Monitor(env)]), norm_obs=False)
settings = {"gamma": 0.9, "learning_rate": 3e-3, "n_steps": 512, "batch_size": 128, "seed": 0}

masked = MaskablePPO("MlpPolicy", envs, **settings).learn(10_000)
small = {"lstm_hidden_size": 16, "net_arch": [32]}
recurrent = RecurrentPPO("MlpLstmPolicy", envs, policy_kwargs=small, **settings).learn(4000)

for agent in (masked, recurrent):
    report = perishgym.evaluate(env, agent, runs=500)
    print(f"{type(agent).__name__}: {report.method} value {report.value:.3f}")
