"""Policies and wrappers that are not ours."""

import types

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gymnax.wrappers.purerl import FlattenObservationWrapper, LogWrapper, StickyActionWrapper
from helpers import make, make_vec

import perishgym
from perishgym import Stateful, Stochastic
from perishgym import wrappers as w
from perishgym.evaluation.adapters import foreign_wrappers

QUICK = {"discount": 0.8}


@pytest.fixture(autouse=True)
def _watch_briefly(monkeypatch):
    monkeypatch.setattr(foreign_wrappers, "_WATCHED_STEPS", 1000)
    monkeypatch.setattr(foreign_wrappers, "_WATCHED_PERIODS", 200)


def rule(observations):
    return np.clip(7 - np.asarray(observations).sum(-1), 0, 10).round().astype(int)


def plain():
    return make("LeadTime-v0", **QUICK)


@pytest.fixture(scope="module")
def expected():
    return perishgym.evaluate(plain(), rule).value


def assert_scored(report, method, value):
    assert report.method == method
    half = np.ptp(report.interval) / 2 if report.interval else 0
    assert half < 0.05 * abs(value)
    assert report.value == pytest.approx(value, abs=2 * half + 1e-6 * abs(value))


def test_a_stochastic_policy_by_hand():
    env = make("LeadTime-v0", shelf_life=1, lead_time=0, demand=[0, 1], discount=1, max_order=2)
    report = perishgym.evaluate(
        env, Stochastic(lambda o: jnp.tile(jnp.array([0.2, 0.5, 0.3]), (len(o), 1)))
    )
    assert_scored(report, "exact", -0.2 * 5 - 0.5 * 3 - 0.3 * 13)
    assert report.kpis["service_level"] == pytest.approx(0.8, abs=0.002)


def test_a_stochastic_policy_acts_through_wrappers(expected):
    levels = Stochastic(lambda o: np.tile(np.eye(13)[7], (len(o), 1)))
    assert_scored(
        perishgym.evaluate(w.OrderUpToAction(plain(), max_level=12), levels), "exact", expected
    )


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (Stochastic(lambda o: np.ones((len(o), 11))), "softmax"),
        (Stochastic(lambda o: np.full((len(o), 11), np.nan)), "softmax"),
        (Stochastic(lambda o: np.ones((len(o), 1))), r"shape \(\d+, 11\)"),
        (Stateful(lambda memory, o, key: rule(o), lambda count: 0), r"\(memory, actions\)"),
    ],
)
def test_a_malformed_policy_is_refused(policy, message):
    with pytest.raises(perishgym.InputError, match=message):
        perishgym.evaluate(plain(), policy, runs=2)


def test_a_stateful_policy_by_hand():
    env = make("LeadTime-v0", shelf_life=1, lead_time=0, demand=[0, 1], discount=0.5)
    alternating = Stateful(lambda last, o, key: (1 - last, last), lambda count: np.zeros(count))
    report = perishgym.evaluate(env, alternating, runs=2)
    assert (report.method, report.value) == ("simulated", pytest.approx(-6.5 / 0.75, rel=1e-5))


@pytest.mark.parametrize(
    "draw",
    [
        jax.jit(lambda key, o: jax.random.randint(key, (len(o),), 0, 11)),
        lambda key, o: np.random.default_rng(key).integers(11, size=len(o)),
    ],
)
def test_a_stateful_policy_draws_from_its_key(draw):
    value = perishgym.evaluate(plain(), Stochastic(lambda o: np.full((len(o), 11), 1 / 11))).value
    policy = Stateful(lambda memory, o, key: (memory, draw(key, o)), lambda count: None)
    report, again = (perishgym.evaluate(plain(), policy, runs=500) for _ in range(2))
    assert_scored(report, "simulated", value)
    assert report.value == again.value


def test_pettingzoo_agents_of_different_kinds():
    env = perishgym.parallel_env(
        "Substitution-v0", demand_mean=(1, 1), max_order=(2, 3), observation="own"
    )
    coin = Stochastic(lambda o: np.tile([0.5, 0.5, 0], (len(o), 1)))
    team = {"product_a": coin, "product_b": lambda o: np.ones(len(o))}
    joint = Stochastic(lambda o: np.tile(np.outer([0.5, 0.5, 0], [0, 1, 0, 0]), (len(o), 1, 1)))
    value = perishgym.evaluate(env.central, joint).value
    assert_scored(perishgym.evaluate(env, team), "exact", value)
    team["product_b"] = Stateful(lambda ones, o, key: (ones, ones), np.ones)
    assert_scored(perishgym.evaluate(env, team, runs=100), "simulated", value)


class Predictor:
    def __init__(self, scale=None):
        self.scale = scale

    def get_vec_normalize_env(self):
        return self.scale and types.SimpleNamespace(normalize_obs=lambda o: o / self.scale)

    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        assert deterministic
        return rule(observation * (self.scale or 1)), None


class Masked:
    def predict(self, observation, deterministic=False, action_masks=None):
        return action_masks.sum(1) - 1, None


class Recurrent:
    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        assert episode_start.all() == (state is None)
        return rule(observation), (observation[None],)


def test_objects_with_predict(expected):
    assert_scored(perishgym.evaluate(plain(), Predictor()), "exact", expected)
    assert_scored(perishgym.evaluate(plain(), Predictor(scale=4)), "exact", expected)
    assert_scored(
        perishgym.evaluate(make("LeadTime-v0", max_position=7, **QUICK), Masked()),
        "exact",
        expected,
    )
    assert_scored(perishgym.evaluate(plain(), Recurrent(), runs=500), "simulated", expected)


class Shifted(gym.Wrapper):
    """Keeps no state, though it has its own `step`."""

    def __init__(self, env):
        super().__init__(env)
        self.action_space = gym.spaces.Discrete(11, start=5)

    def reset(self, **options):
        observation, info = self.env.reset(**options)
        return {"stock": -observation}, info

    def step(self, action):
        observation, reward, *rest = self.env.step(action - 5)
        return {"stock": -observation}, 0 * reward, *rest


def batch():
    return make_vec("LeadTime-v0", 64, **QUICK)


def compiled():
    return perishgym.make("LeadTime-v0", **QUICK)[0]


@pytest.mark.parametrize(
    ("wrapped", "policy"),
    [
        (lambda: w.RecordKPIs(gym.wrappers.FlattenObservation(plain())), rule),
        (lambda: Shifted(plain()), lambda o: rule(-o["stock"]) + 5),
        (
            lambda: gym.wrappers.RescaleAction(w.ContinuousAction(plain()), 0.0, 10.0),
            lambda o: rule(o)[:, None],
        ),
        (
            lambda: gym.wrappers.vector.TransformObservation(batch(), lambda o: o / 4),
            lambda o: rule(4 * o),
        ),
        (lambda: LogWrapper(FlattenObservationWrapper(compiled())), rule),
    ],
)
@pytest.mark.filterwarnings("ignore:.*precision lowered")
def test_wrappers_without_state_are_exact(wrapped, policy, expected):
    assert_scored(perishgym.evaluate(wrapped(), policy), "exact", expected)


class Twice(gym.Wrapper):
    def step(self, action):
        self.env.step(action)
        return self.env.step(0)


def sticky(last, o, key):
    last = np.where(np.random.default_rng(key).random(len(o)) < 0.7, last, rule(o))
    return last, last


@pytest.mark.parametrize(
    ("wrapped", "policy", "twin"),
    [
        (
            lambda: gym.wrappers.FrameStackObservation(plain(), 2),
            lambda o: rule(o[:, 0]),
            Stateful(lambda last, o, key: (o, rule(last)), lambda count: np.zeros((count, 2))),
        ),
        (
            lambda: Twice(plain()),
            rule,
            Stateful(lambda even, o, key: (not even, even * rule(o)), lambda count: True),
        ),
        (lambda: StickyActionWrapper(compiled(), 0.7), rule, Stateful(sticky, np.zeros)),
        (
            lambda: gym.wrappers.vector.NormalizeObservation(batch()),
            lambda o: np.full(len(o), 3),
            None,
        ),
    ],
)
def test_wrappers_with_state_are_stepped(wrapped, policy, twin):
    value = perishgym.evaluate(plain(), twin or policy, runs=4000).value
    assert_scored(perishgym.evaluate(wrapped(), policy, runs=128), "simulated", value)


def test_the_users_wrapper_is_left_as_it_was():
    env = gym.wrappers.NormalizeObservation(plain())
    perishgym.simulate(env, lambda o: np.full(len(o), 3), runs=2)
    assert env.obs_rms.count < 1


class Restocking(gym.Wrapper):
    def step(self, action):
        self.unwrapped.state = (5, 5)
        return self.env.step(action)


def test_a_wrapper_that_changes_the_problem_is_refused():
    with pytest.raises(perishgym.InputError, match="Restocking changes the state"):
        perishgym.evaluate(Restocking(plain()), rule, runs=2)


def test_benchmark_takes_a_wrapped_environment_of_the_right_instance():
    def through(env):
        return w.OrderUpToAction(env), lambda o: np.full(len(o), 7)

    ranked = [
        perishgym.benchmark(agent, env="LeadTime-v0") for agent in (through, lambda env: rule)
    ]
    assert ranked[0].results == ranked[1].results
    with pytest.raises(perishgym.InputError, match="is not LeadTime-v0 m2-exp1"):
        perishgym.benchmark(lambda env: (plain(), rule), env="LeadTime-v0")


@pytest.mark.parametrize(
    "one_at_a_time", [lambda o: 4 if sum(o) < 5 else 0, lambda o: int(7 - o[0] - o[1]), lambda o: 4]
)
def test_a_function_of_one_observation_is_shown_the_batched_form(one_at_a_time):
    with pytest.raises(perishgym.InputError, match=r"lambda batch: np\.array"):
        perishgym.evaluate(plain(), one_at_a_time)


def test_a_simulated_value_says_why():
    def reason(env, policy, **how):
        return perishgym.evaluate(env, policy, runs=2, **how).reason

    stacked, generator = gym.wrappers.FrameStackObservation(plain(), 2), np.random.default_rng(0)
    assert reason(plain(), rule) is None
    assert "FrameStackObservation" in reason(stacked, lambda o: rule(o[:, -1]))
    assert "memory" in reason(plain(), Stateful(lambda m, o, key: (m, rule(o)), np.zeros))
    assert "Stochastic" in reason(plain(), lambda o: generator.integers(9, size=len(o)))
    assert 'method="simulated"' in reason(plain(), rule, method="simulated")
    assert "continuous" in reason(make("Pharma-v0", forecast=[5, 9]), lambda o: 0 * rule(o))
