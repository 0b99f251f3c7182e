"""Reinforcement learning from sampled episodes: PPO and DQN."""
