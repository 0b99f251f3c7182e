"""A model of your own. One class gets Gymnasium, gymnax, `solve`, `evaluate` and PPO."""

import gymnasium as gym
import jax

import perishgym
from perishgym.models import demand
from perishgym.models.fields import cost, setting, source, whole


@perishgym.register("Bakery-v0")
class Bakery(perishgym.Model):
    """Bread sells at full price on the day that it is baked, and to bargain hunters the next."""

    oven_size: int = setting(12, whole(1, 100))
    regulars: object = source({"name": "poisson", "mean": 6}, demand.check)
    price: float = cost(3.0)
    day_old_price: float = cost(1.2)
    order_cost: float = cost(1.0)

    def prepare(self):
        self.chances["demand"] = demand.pmf(self.regulars)
        self.chances["hunters"] = demand.pmf({"name": "poisson", "mean": 2})

    @property
    def highs(self):
        return (self.oven_size,)  # the state is the bread left from yesterday

    @property
    def action_sizes(self):
        return (self.oven_size + 1,)

    def step(self, xp, state, action, draw):
        (old,), wanted = state, draw("demand")
        sold, sold_old = xp.minimum(action, wanted), xp.minimum(old, draw("hunters"))
        reward = self.price * sold + self.day_old_price * sold_old - self.order_cost * action
        info = {"demand": wanted, "shortage": wanted - sold, "waste": old - sold_old}
        info |= {"order": action, "received": action, "holding": action - sold}
        return (action - sold,), reward, info


env = gym.make("perishgym/Bakery-v0", day_old_price=1.5)
solution = perishgym.solve(env)
print(f"best profit {solution.value:.3f} a day; with no old bread, bake {solution.policy([0])}")

ppo = perishgym.train(env, "ppo", steps=300_000)
print(f"ppo: gap {perishgym.evaluate(env, ppo).gap_percent:.2f}%")

jax_env, params = perishgym.make("Bakery-v0")
key = jax.random.key(0)
print("gymnax reward", jax_env.step(key, jax_env.reset(key, params)[1], 8, params)[2])
