import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import large, make, make_vec, unoptimised
from scipy import stats

import perishgym
from perishgym.evaluation.reference import optima


def base_stock(observation):
    return np.clip(6 - observation.sum(-1), 0, 10)


@pytest.mark.parametrize(("rate", "level"), [(1, 3), (5, 9)])
def test_uniform_lead_times_follow_palms_theorem(rate, level):
    """Under base-stock the units in transit are Poisson, whatever the law of the lead times."""
    env = make("RandomLeadTime-v0", lead_time_law="uniform", demand_rate=rate, backorder_cost=3)
    cost = stats.poisson(2 * rate).expect(lambda n: np.maximum(level - n, 3 * (n - level)))
    result = perishgym.evaluate(env, perishgym.train(env, "base-stock", level=level), runs=500)
    assert result.value == pytest.approx(-cost, rel=0.015)


def test_the_exact_value_solves_the_linear_system():
    law, states = [0.2, 0.3, 0.1, 0.4], list(np.ndindex(11, 11))
    moves, rewards = np.zeros((121, 121)), np.zeros(121)
    for i, (fresh, old) in enumerate(states):
        order = max(6 - fresh - old, 0)
        for wanted, chance in enumerate(law):
            kept, waste = max(fresh - wanted, 0), max(old - max(wanted - fresh, 0), 0)
            rewards[i] -= chance * (3 * order + kept + 5 * max(wanted - fresh - old, 0) + 7 * waste)
            moves[i, states.index((order, kept))] += chance
    result = perishgym.evaluate(make("LeadTime-v0", demand=law), base_stock)
    assert result.method == "exact"
    assert result.value == pytest.approx(
        np.linalg.solve(np.eye(121) - 0.99 * moves, rewards)[0], rel=1e-7
    )
    assert result.gap_percent == pytest.approx(
        100 * (result.optimal - result.value) / -result.optimal
    )


def test_every_kind_of_environment_and_callable_gives_the_same_value():
    envs = [
        make("LeadTime-v0"),
        make_vec("LeadTime-v0", 2),
        perishgym.make("LeadTime-v0"),
        "LeadTime-v0",
    ]
    policies = [
        base_stock,
        jax.jit(lambda x: jnp.clip(6 - x.sum(-1), 0, 10).astype(int)),
        lambda batch: [max(6 - int(sum(row)), 0) for row in batch],
        lambda x: 6 - x.sum(-1),  # negative only in states that it never reaches
    ]
    values = [
        perishgym.evaluate(env, policy).value for env, policy in zip(envs, policies, strict=True)
    ]
    assert values == pytest.approx([values[0]] * 4, rel=1e-7)


def test_the_average_reward_is_that_of_the_class_reached_from_the_start():
    # Once 9 are in stock the policy orders 9 for ever, and from an empty shelf it never orders.
    env = make("LeadTime-v0", discount=1, demand=[0.5, 0.5])
    result = perishgym.evaluate(env, lambda x: 9 * (x[:, 0] == 9))
    assert (result.method, result.value) == ("exact", pytest.approx(-2.5))


def test_a_policy_that_lets_the_backlog_grow_has_no_exact_value():
    assert (
        perishgym.evaluate("RandomLeadTime-v0", lambda x: 0 * x[:, 0], runs=50).method
        == "simulated"
    )


def test_a_random_policy_is_simulated():
    env = make("LeadTime-v0", shelf_life=1, lead_time=0, demand=[1], discount=1, max_order=2)
    result = perishgym.evaluate(env, perishgym.train(env, "random"), runs=200)
    assert result.method == "simulated"
    assert result.interval[0] < -10 < result.interval[1]  # one unit a day, at 3 + 7


def test_policies_share_random_numbers_whatever_their_kind():
    env = make("LeadTime-v0")
    on_host = perishgym.simulate(env, lambda x: base_stock(np.asarray(x)), runs=300)
    six, five = (
        perishgym.simulate(env, perishgym.train(env, "base-stock", level=n), runs=300)
        for n in (6, 5)
    )
    np.testing.assert_allclose(on_host.returns, six.returns, rtol=1e-5)
    assert np.corrcoef(five.returns, six.returns)[0, 1] > 0.7
    assert perishgym.simulate(env, base_stock, runs=300, seed=1).mean != six.mean


def test_kpis_by_hand():
    env = make("LeadTime-v0", demand=[0, 0, 1], issuing="fifo")
    kpis = perishgym.simulate(env, lambda x: 3 + 0 * x[:, 0], runs=2).kpis
    assert kpis == pytest.approx(
        {"service_level": 1, "waste": 1 / 3, "holding": 3, "order_frequency": 1}
    )


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (lambda x: 11 + 0 * x[:, 0], "outside its action space"),
        (lambda x: 0.5 + 0 * x[:, 0], "outside its action space"),
        (lambda x: np.nan * x[:, 0], "outside its action space"),
        (lambda x: x, "must return shape"),
        ("base-stock", "callable"),
    ],
)
def test_a_bad_policy_is_refused(policy, message):
    with pytest.raises(perishgym.InputError, match=message):
        perishgym.evaluate("LeadTime-v0", policy, runs=10)


def test_a_policy_for_another_shape_of_model_is_refused():
    with pytest.raises(perishgym.InputError, match="made for"):
        perishgym.evaluate(make("LeadTime-v0", shelf_life=3), perishgym.solve("LeadTime-v0"))


def test_the_stored_optimum_is_used_only_when_the_parameters_match(monkeypatch):
    solved = []
    monkeypatch.setattr(optima, "_solved", {})
    monkeypatch.setattr(
        optima, "solve", lambda model, **_: solved.append(1) or perishgym.solve(model)
    )
    assert perishgym.evaluate(
        make("LeadTime-v0", issuing="fifo"), base_stock
    ).optimal == pytest.approx(-1510.47)
    assert not solved
    perishgym.evaluate(make("LeadTime-v0", issuing="fifo", waste_cost=7.001), base_stock)
    assert solved


def test_a_policy_that_is_random_only_after_the_start_is_simulated():
    generator = np.random.default_rng(0)
    result = perishgym.evaluate(
        "LeadTime-v0", lambda x: 4 - (x[:, 0] > 0) * generator.integers(2, size=len(x)), runs=10
    )
    assert result.method == "simulated"


@pytest.mark.parametrize("agent", ["base-stock", "ppo", large("dcl"), large("adp")])
@unoptimised
def test_training_and_evaluation_survive_float64(agent):
    options = {"ppo": {"steps": 10_000}, "adp": {"iterations": 1}}
    options["dcl"] = {"generations": 1, "samples": 64, "scenarios": 4}
    jax.config.update("jax_enable_x64", True)
    try:
        policy = perishgym.train("Platelet-v0", agent, **options.get(agent, {}))
        value = perishgym.evaluate("Platelet-v0", policy, runs=10).value
    finally:
        jax.config.update("jax_enable_x64", False)
    assert value == pytest.approx(
        perishgym.evaluate("Platelet-v0", policy, runs=10).value, rel=1e-4
    )


def test_a_model_without_any_state():
    env = make("LeadTime-v0", shelf_life=1, lead_time=0, discount=1, shortage_cost=20)
    optimal = perishgym.solve(env).value
    for policy in (perishgym.train(env, "base-stock"), perishgym.train(env, "myopic")):
        assert perishgym.evaluate(env, policy, runs=10).value == pytest.approx(optimal)
    assert perishgym.evaluate(env, lambda x: jnp.ones(len(x)), runs=10).value < optimal
    assert perishgym.train(env, "ppo", steps=10_000)(np.zeros((3, 0))).shape == (3,)
    envs = make_vec("LeadTime-v0", 2, shelf_life=1, lead_time=0)
    envs.reset(seed=0)
    assert envs.step(np.array([1, 2]))[4]["received"].tolist() == [1, 2]


def test_precision_adds_runs_until_the_interval_is_that_narrow():
    env = make("MixedIssuing-v0")
    policy = perishgym.train(env, "base-stock", level=10)
    low, high = perishgym.evaluate(
        env, policy, method="simulated", runs=16, precision=1e-3
    ).interval
    assert low < perishgym.evaluate(env, policy).value < high < low + 2e-3 * abs(low)


def test_a_rule_that_keeps_the_position_low_is_exact_on_the_largest_platelet_model():
    env = make("Platelet-v0", instance="m8-exp1")
    report = perishgym.evaluate(env, perishgym.train(env, "base-stock", level=6), runs=2000)
    warmed = perishgym.simulate(env, perishgym.train(env, "base-stock", level=6), warmup=0)
    assert report.method == "exact"
    assert warmed.interval[0] < report.value < warmed.interval[1]
