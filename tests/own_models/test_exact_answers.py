"""Own models are solved and scored as a scalar dynamic program says."""

import itertools
from functools import cache

import jax
import numpy as np
import pytest
from helpers import FIXTURES, large, make, make_vec, unoptimised
from own import PRICES, flows
from quantecon.markov import DiscreteDP
from scipy import stats

import perishgym


def random_shop(seed):
    pick = np.random.default_rng(seed).integers
    periods, ends = [(1, False), (3, False), (4, True), (12, False)][seed % 4]
    return {
        "low": int(-pick(4)),
        "high": int(pick(2, 5)),
        "worn": [0, 40_000][pick(2)],
        "max_position": [None, 1, 3][pick(3)],
        "cuts": bool(pick(2)),
        "second": ["none", "price", "supplier"][seed % 3],
        "weights": [*pick(4, size=pick(4)).tolist(), 1],  # a lone 1 is no demand at all
        "periods": periods,
        "start_period": [None, int(pick(periods))][pick(2)],
        "ends": ends,
        "discount": [0.5, 1][pick(2) and ends],
    }


class ScalarProgram:
    """`Shop` again, from its description, on plain numbers. A state is (period, net, wear)."""

    def __init__(self, keywords):
        vars(self).update(keywords)
        self.actions = list(itertools.product(range(4), range(1 if self.second == "none" else 3)))
        self.horizon = self.periods if self.ends else 40
        first = range(self.periods) if self.start_period is None else [self.start_period]
        self.starts = [(period, 0, 0) for period in first]
        self.outcomes, self.value = cache(self.outcomes), cache(self.value)

    def outcomes(self, state, action):
        (period, net, wear), (order, other) = state, action
        free = min(self.high, max(self.max_position or 99, net)) - net
        order = min(order, free)
        extra = min(other, free - order) if self.second == "supplier" else 0
        level, found = other if self.second == "price" else 0, []
        for demand, weight in enumerate(self.weights):
            chance = (1 - 0.3 * level) * weight / sum(self.weights)
            chance += 0.3 * level * (demand == len(self.weights) - 1)
            after = net + order + extra - demand
            cost = 2.5 * (order > 0) + 1.3 * extra + 0.2 * wear + 0.1 * period * order
            cost += 0.4 * after if after > 0 else -5 * after
            tomorrow = period + 1 if self.ends else (period + 1) % self.periods
            reached = tomorrow, max(after, self.low), int(order > 0)
            found.append((chance, PRICES[level] * demand - cost, reached))
        return found

    def q(self, state, action, left, policy=None):
        return sum(
            chance * (reward + self.discount * self.value(after, left - 1, policy))
            for chance, reward, after in self.outcomes(state, action)
        )

    def value(self, state, left, policy=None):
        if not left or (self.ends and state[0] == self.periods):
            return 0
        actions = [policy(state)] if policy else self.actions
        return max(self.q(state, action, left, policy) for action in actions)

    def from_the_start(self, policy=None):
        return np.mean([self.value(start, self.horizon, policy) for start in self.starts])

    def observation(self, state):
        return [state[0]] * (self.periods > 1 or self.ends) + [state[1], state[2] + self.worn]


@unoptimised
@pytest.mark.parametrize("seed", [*range(8), *map(large, range(8, 48))])
def test_solving_scoring_and_stepping_agree_with_a_scalar_program(seed):
    keywords = random_shop(seed)
    env, program = make("TestShop-v0", **keywords), ScalarProgram(keywords)
    solution, optimum = perishgym.solve(env, tolerance=1e-9), program.from_the_start()
    assert solution.value == pytest.approx(optimum, abs=1e-6)
    assert perishgym.evaluate(env, solution, method="exact").value == pytest.approx(
        optimum, abs=1e-5
    )

    states = [
        after for a in program.actions for *_, after in program.outcomes(program.starts[0], a)
    ]
    states = [*program.starts, *(s for s in states if s[0] < program.periods)]
    seen = [program.observation(state) for state in states]
    q = [[program.q(s, a, program.horizon) for a in program.actions] for s in states]
    np.testing.assert_allclose(solution.action_values(seen), q, atol=1e-5)
    np.testing.assert_allclose(solution.values(seen), np.max(q, 1), atol=1e-5)

    def greedy_for_stock(observations):  # it asks for more than any limit allows
        both = np.stack([3 * (observations[:, -2] < 2), observations[:, -2] % 3], -1).astype(int)
        return both[:, 0] if program.second == "none" else both

    value = program.from_the_start(
        lambda s: (3 * (s[1] < 2), s[1] % 3 * (program.second != "none"))
    )
    assert perishgym.evaluate(env, greedy_for_stock, method="exact").value == pytest.approx(
        value, abs=1e-5
    )
    table = perishgym.regret(env, greedy_for_stock)
    assert table["regret"].sum() == pytest.approx(optimum - value, abs=1e-5)

    act, returns = cache(lambda *observation: solution(observation)), np.zeros(200)
    for run in range(len(returns)):
        observation, _ = env.reset(seed=run)
        for time in range(14):
            observation, reward, terminated, *_ = env.step(act(*observation))
            returns[run] += program.discount**time * reward
            if terminated:
                break
    assert returns.mean() == pytest.approx(optimum, abs=4 * stats.sem(returns) + 0.01)
    simulated = perishgym.evaluate(env, solution, method="simulated", runs=2000)
    assert simulated.value == pytest.approx(optimum, abs=np.ptp(simulated.interval) + 1e-3)


def test_a_flat_action_is_not_cut_as_if_it_counted_units():
    # Value iteration on plain numbers gives 50.5233.
    env = make("TestPricing-v0", max_position=7)
    assert (solution := perishgym.solve(env)).value == pytest.approx(50.5233, rel=1e-5)
    assert perishgym.evaluate(env, solution).value == pytest.approx(50.5233, rel=1e-5)


def test_no_demand_at_all_is_worth_nothing():
    assert perishgym.solve(make("LostSales-v0", lead_time=1, demand=[1])).value == pytest.approx(
        0, abs=1e-6
    )


@perishgym.register("TestFork-v0")
class Fork(perishgym.Model):
    """From 0, action 0 leads to 1, which pays 2 for ever. Action 1 tosses a coin for 2 or 3, which
    pay 1 and 5."""

    highs, action_sizes = (3,), (2,)

    def prepare(self):
        self.chances["coin"] = np.array([0.5, 0.5])

    def step(self, xp, state, action, draw):
        after = xp.where(state[0] == 0, 1 + action * (1 + draw("coin")), state[0])
        return (after,), xp.asarray([0.0, 2, 1, 5])[state[0]], flows(0, 0, action, 0)


def test_an_average_reward_that_depends_on_the_start():
    assert perishgym.solve("TestFork-v0").value == pytest.approx(3, rel=1e-5)
    table = perishgym.regret("TestFork-v0", lambda o: np.zeros(len(o), int))
    assert table.iloc[0][["action", "best_action", "regret"]].tolist() == pytest.approx([0, 1, 1])


def test_several_orders_that_break_their_shared_limit_are_refused():
    @perishgym.register("TestGreedy-v0")
    class Greedy(perishgym.Model):
        highs, action_sizes, max_position = (9,), (3, 3), 4

        def prepare(self):
            self.chances["demand"] = np.array([0.5, 0.5])

        def step(self, xp, state, action, draw):
            stock = xp.clip(state[0] + sum(self.split_action(action)) - draw("demand"), 0, 9)
            return (stock,), 1.0 * stock, flows(0, 0, 0, stock)

    with pytest.raises(perishgym.InputError, match="above max_position=4"):
        perishgym.solve("TestGreedy-v0")


def test_a_clock_of_twelve_has_no_weekdays():
    env = make("TestShop-v0", periods=12, start_period=9, render_mode="ansi")
    env.reset(seed=0)
    assert "period 9" in env.render()


@pytest.mark.parametrize(
    ("name", "keywords"),
    [
        ("LeadTime-v0", {}),
        ("Platelet-v0", {"instance": "m3-exp2", "max_order": 4, "max_demand": 5}),
        ("TestShop-v0", {"second": "price", "low": -2, "max_position": 3, "periods": 3}),
        ("TestShop-v0", {"periods": 4, "ends": True, "start_period": 1}),
    ],
)
def test_quantecon_solves_the_matrices_to_our_values(name, keywords):
    env = make(name, **keywords)
    mdp, solution = perishgym.to_mdp(env), perishgym.solve(env, tolerance=1e-9)
    states, actions = np.indices(mdp.rewards.shape).reshape(2, -1)
    theirs = DiscreteDP(mdp.rewards.ravel(), mdp.transitions, mdp.discount, states, actions)
    values = theirs.solve("policy_iteration").v
    np.testing.assert_allclose(solution.values(mdp.observations), values, rtol=1e-6, atol=1e-6)
    q = mdp.rewards + mdp.discount * (mdp.transitions @ values).reshape(mdp.rewards.shape)
    np.testing.assert_allclose(solution.action_values(mdp.observations), q, rtol=1e-6, atol=1e-6)


def test_21_decisions_of_26_choices_step_in_every_interface():
    env, orders = make("TestChain-v0"), np.arange(21) + 5
    env.reset(seed=0)
    env.step(orders)
    observation = env.step(orders)[0]
    expected = np.minimum(2 * orders - 3, 25) - 3
    np.testing.assert_array_equal(observation, expected)
    mask = env.get_wrapper_attr("action_masks")().reshape(21, 26)
    np.testing.assert_array_equal(mask.sum(1), 26 - expected)
    batch = make_vec("TestChain-v0", 2)
    batch.reset(seed=0)
    batch.step(np.tile(orders, (2, 1)))
    np.testing.assert_array_equal(batch.step(np.tile(orders, (2, 1)))[0][1], expected)
    pure, params = perishgym.make("TestChain-v0")
    state = pure.reset(key := jax.random.key(0), params)[1]
    state = pure.step(key, state, orders, params)[1]
    np.testing.assert_array_equal(pure.step(key, state, orders, params)[0], expected)
    # Each store holds one unit in every period, at a discount of a half.
    report = perishgym.evaluate(env, lambda o: (4 - o).astype(int), runs=2)
    assert report.value == pytest.approx(-42, rel=1e-5)


def test_each_decision_can_have_an_agent_of_its_own():
    team = perishgym.parallel_env("TestPricing-v0")
    policies = dict.fromkeys(team.possible_agents, lambda o: np.full(len(o), 2))
    together = perishgym.evaluate("TestPricing-v0", lambda o: np.full((len(o), 2), 2))
    assert perishgym.evaluate(team, policies).value == pytest.approx(together.value)
    with pytest.raises(perishgym.InputError, match='needs "revenue"'):
        perishgym.parallel_env("TestChain-v0", reward="own")


@pytest.mark.parametrize(
    "use", [perishgym.solve, perishgym.to_mdp, lambda env: perishgym.train(env, "dqn")]
)
def test_what_needs_every_combination_refuses_too_many(use):
    with pytest.raises(perishgym.InputError, match="every combination"):
        use("TestChain-v0")


def test_a_table_of_format_1_keeps_its_actions_though_the_states_are_numbered_anew():
    loaded = perishgym.load(FIXTURES / "v1-own-solution.npz")
    states = [[net, wear] for net in range(-2, 5) for wear in (0, 1)]
    assert loaded(states).tolist() == [3, 3, 2, 2] + [0] * 10
