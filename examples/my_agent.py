"""An agent for the leaderboard: `perishgym benchmark --suite core --agent my_agent:make_agent`."""

import perishgym


def make_agent(env):
    """Train on the Gymnasium environment in any way, and return a batched policy."""
    return perishgym.train(env, "base-stock")


if __name__ == "__main__":
    perishgym.benchmark(make_agent, suite="core", env="LeadTime-v0")
