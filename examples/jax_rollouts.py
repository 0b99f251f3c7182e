"""The gymnax interface: a year of platelets under four waste costs, in one compiled call."""

import jax
import jax.numpy as jnp

import perishgym

env, params = perishgym.make("Platelet-v0", instance="m3-exp2")
policy = perishgym.solve(env).policy


def mean_reward(key, waste_cost):
    varied = params.replace(waste_cost=waste_cost)

    def day(carry, key):
        observation, state = carry
        observation, state, reward, *_ = env.step(key, state, policy(observation), varied)
        return (observation, state), reward

    keys = jax.random.split(key, 366)
    return jax.lax.scan(day, env.reset(keys[0], varied), keys[1:])[1].mean()


costs = jnp.array([0.0, 5.0, 20.0, 80.0])
rewards = jax.jit(jax.vmap(mean_reward, (None, 0)))(jax.random.key(0), costs)
for cost, reward in zip(costs, rewards, strict=True):
    print(f"waste cost {cost:4.0f}: mean reward {reward:.2f}")
