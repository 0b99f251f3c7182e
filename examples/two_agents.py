"""Two agents, each seeing only its own product, scored against the centralised optimum."""

import numpy as np

import perishgym

env = perishgym.parallel_env("Substitution-v0", instance="m2-exp1", reward="own", observation="own")
policies = {
    "product_a": lambda stock: np.clip(13 - stock.sum(axis=-1), 0, 10),
    "product_b": lambda stock: np.clip(12 - stock.sum(axis=-1), 0, 10),
}

observations, _ = env.reset(seed=0)
for _ in range(5):
    observations, rewards, *_ = env.step({a: policies[a](observations[a]) for a in env.agents})
print("profits on day 5:", rewards)
print(f"gap {perishgym.evaluate(env, policies).gap_percent:.2f}%")
