import numpy as np
import own  # noqa: F401
import pytest
from helpers import make, unoptimised

import perishgym

TINY_DCL = {"generations": 2, "samples": 256, "scenarios": 16, "horizon": 8, "warmup": 5}


@pytest.mark.parametrize(
    ("agent", "options"),
    [("ppo", {"steps": 60_000}), ("dqn", {"steps": 40_000}), ("dcl", TINY_DCL)],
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
