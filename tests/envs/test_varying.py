import copy

import gymnasium
import jax
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from helpers import make, make_vec

import perishgym
from perishgym.leaderboard import SUITES
from perishgym.models.registry import build

FAMILIES = list(dict.fromkeys(env for env, _ in SUITES["unseen"]))
RANGES = {"demand_mean": (2, 6), "shortage_cost": (3, 9)}


def steps_without_stock(interface):
    """Observations, rewards and demands of first steps, which find an empty shelf."""
    if interface == "single":
        env = gymnasium.make(make("LeadTime-v0", vary=RANGES).spec)
        steps = [(env.reset(seed=seed)[0], *env.step(0)[1::3]) for seed in range(8000)]
        return map(
            np.array, zip(*((seen, r, info["demand"]) for seen, r, info in steps), strict=True)
        )
    if interface == "vector":
        envs = make_vec("LeadTime-v0", 8000, vary=RANGES)
        seen, (_, reward, _, _, info) = envs.reset(seed=0)[0], envs.step(np.zeros(8000, int))
        return seen, reward, info["demand"]
    env, params = perishgym.make("LeadTime-v0", vary=RANGES)
    first, second = jax.random.split(jax.random.key(0), (2, 8000))
    seen, state = jax.vmap(env.reset, (0, None))(first, params)
    result = jax.vmap(env.step, (0, 0, None, None))(second, state, 0, params)
    return np.array(seen), np.array(result[2]), np.array(result[-1]["demand"])


@pytest.mark.parametrize("interface", ["single", "vector", "gymnax"])
def test_a_step_has_the_costs_and_the_demand_that_are_shown(interface):
    seen, reward, demand = steps_without_stock(interface)
    mean, cost = seen[:, -2:].T
    np.testing.assert_allclose(reward, -cost * demand, rtol=1e-5)
    assert np.polyfit(mean, demand, 1) == pytest.approx([1, 0], abs=0.25)
    assert (mean.min(), mean.max(), len(set(mean))) == pytest.approx((2, 6, 32))
    assert np.quantile(cost, [0, 0.5, 1]) == pytest.approx([3, 6, 9], abs=0.2)


def test_settings_last_for_an_episode():
    envs = make_vec("LeadTime-v0", 3, vary=RANGES, max_episode_steps=2, autoreset_mode="SameStep")
    seen = [envs.reset(seed=0)[0], *(envs.step(np.ones(3, int))[0] for _ in range(2))]
    first, later, next_episode = (each[:, -1] for each in seen)
    assert (first == later).all()
    assert (first != next_episode).all()


@pytest.mark.parametrize("name", FAMILIES)
def test_the_suites_environments_keep_the_contract_and_never_draw_a_scored_setting(name):
    env = make(name, instance="varying")
    check_env(env.unwrapped, skip_render_check=True)
    assert copy.deepcopy(env).reset(seed=1)[0].tolist() == env.reset(seed=1)[0].tolist()
    model = env.unwrapped.model
    assert env.unwrapped.observation_names[-len(model.ranges)] == "demand_mean"
    for instance in (instance for family, instance in SUITES["unseen"] if family == name):
        fixed = build(name, instance)
        settings = model.pinned(fixed).settings
        inside = [
            low <= x <= high for x, (_, low, high) in zip(settings, model.ranges, strict=True)
        ]
        assert all(inside) == ("inside" in instance)
        assert abs(np.linspace(*model.ranges[0][1:], 32) - settings[0]).min() > 1e-3
        assert fixed.mean_demand(np).mean() == pytest.approx(settings[0], rel=0.01)
        assert (fixed.highs, fixed.action_sizes) == (model.base.highs, model.action_sizes)


@pytest.mark.parametrize(
    ("name", "keywords", "message"),
    [
        ("LeadTime-v0", {"vary": {"shelf_life": (2, 3)}}, "Unknown keyword to vary"),
        ("LeadTime-v0", {"vary": {"waste_cost": (3, 2)}}, "a low and then a high"),
        ("LeadTime-v0", {"vary": True}, "ranges by name"),
        ("LeadTime-v0", {"vary": RANGES, "demand": [0.5, 0.5]}, "a named distribution"),
        ("Pharma-v0", {"vary": RANGES}, "no demand table"),
    ],
)
def test_what_cannot_vary_is_refused(name, keywords, message):
    with pytest.raises(perishgym.InputError, match=message):
        make(name, **keywords)


def test_a_varying_model_has_no_solution():
    with pytest.raises(perishgym.NotSolvableError, match="Leave out `vary`"):
        perishgym.solve(make("LeadTime-v0", vary=RANGES))
