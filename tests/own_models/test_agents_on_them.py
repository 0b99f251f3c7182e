import numpy as np
import pytest
from helpers import large, make, unoptimised
from own import flows

import perishgym

TINY_DCL = {"generations": 2, "samples": 256, "scenarios": 16, "horizon": 8, "warmup": 5}


@pytest.mark.parametrize(
    ("agent", "options"),
    [("ppo", {"steps": 60_000}), ("dqn", {"steps": 40_000}), large("dcl", TINY_DCL)],
)
def test_learners_take_an_order_and_a_price(agent, options):
    env = make("TestPricing-v0")
    assert perishgym.evaluate(env, perishgym.train(env, agent, **options)).gap_percent < 5


def test_ppo_learns_a_season_that_starts_late():
    env = make("TestShop-v0", periods=9, start_period=6, ends=True, low=-2, max_position=3)
    policy = perishgym.train(env, "ppo", steps=60_000)
    assert policy.parameters["episode_steps"] == 3
    assert perishgym.evaluate(env, policy).gap_percent < 2


@unoptimised
def test_21_decisions_train_and_keep_to_their_masks(tmp_path):
    env = make("TestChain-v0")
    perishgym.train(env, "ppo", steps=2000).save(tmp_path / "policy.npz")
    stocks = np.random.default_rng(0).integers(26, size=(50, 21))
    assert (perishgym.load(tmp_path / "policy.npz")(stocks) + stocks <= 25).all()
    assert perishgym.train(env, "random")(stocks[0]) in env.action_space


def test_dcl_improves_many_decisions_one_at_a_time(monkeypatch):
    monkeypatch.setattr("perishgym.agents.model_based.dcl.settings._MOST_COMPETING", 1)
    env = make("TestPricing-v0")
    learnt, first = perishgym.train(env, "dcl", **TINY_DCL), perishgym.train(env, "constant")
    assert (
        perishgym.evaluate(env, learnt).gap_percent < perishgym.evaluate(env, first).gap_percent / 2
    )


@pytest.mark.parametrize("agent", ["base-stock", "s-S", "waste-aware", "myopic", "planner"])
def test_a_heuristic_that_does_not_fit_is_refused_by_name(agent):
    with pytest.raises(perishgym.InputError, match=f"{agent} does not apply to this TestPricing"):
        perishgym.train("TestPricing-v0", agent)


@perishgym.register("TestSilo-v0")
class Silo(perishgym.Model):
    """One unit leaves in every period. Only a stock near 50,007 is cheap, and a fee depends
    on a square that 32 bits do not hold."""

    discount, perishable, lows, highs, action_sizes = 0.5, False, (49_990,), (50_010,), (3,)

    def prepare(self):
        self.chances["demand"] = np.array([0.0, 1.0])

    def starts(self):
        return [(50_007,)]

    def step(self, xp, state, action, draw):
        stock = xp.clip(state[0] + action - draw("demand"), 49_990, 50_010)
        return (stock,), -abs(stock - 50_007) - 1.0 * (state[0] ** 2 > 0), flows(1, 0, action, 0)


@unoptimised
@pytest.mark.parametrize(
    ("agent", "name", "best"),
    [("base-stock", "level", 50_008), ("order-up-to", "safety_stock", 50_007)],
)
def test_a_level_is_sought_wherever_the_stock_lies(agent, name, best):
    policy = perishgym.train("TestSilo-v0", agent)
    assert policy.parameters[name] == best
    assert perishgym.evaluate("TestSilo-v0", policy).value == pytest.approx(-2)


@unoptimised
def test_an_odd_number_of_products_is_tuned():
    assert (
        perishgym.train(make("TestChain-v0", stores=5), "base-stock", runs=64).parameters["level"]
        == [3] * 5
    )
