"""Each example trains with a real library. Our score must agree with that library's rollouts."""

import re
import runpy

import gymnasium as gym
import numpy as np
import pytest
from helpers import ROOT, make
from scipy import special, stats

import perishgym
from perishgym.envs.unwrapping import unwrap

pytestmark = pytest.mark.integration


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


def assert_agrees(theirs, env, policy):
    """`theirs` are the rewards of whole years from an empty shelf; `env` has no discount."""
    theirs = np.asarray(theirs, float)
    runs = None if unwrap(env).foreign else 2000
    ours = perishgym.simulate(env, policy, warmup=0, periods=365, runs=runs).returns
    error = np.hypot(stats.sem(theirs), stats.sem(ours))
    assert 4 * error < 0.03 * abs(ours.mean())
    assert abs(theirs.mean() - ours.mean()) < 4 * error
    # The first days' shortage is all that sets a year apart from the long run.
    report = perishgym.evaluate(env, policy, runs=runs and 500)
    assert 365 * report.value == pytest.approx(ours.mean(), rel=0.03)
    return report


def test_stable_baselines():
    made = example("stable_baselines")
    assert (made["report"].method, made["report"].gap_percent < 3) == ("exact", True)
    before = made["envs"].obs_rms.mean.copy()
    made["envs"].training = True
    assert assert_agrees(made["theirs"], made["undiscounted"], made["agent"]).method == "exact"
    assert perishgym.evaluate(made["envs"], made["agent"]).value == made["report"].value
    np.testing.assert_array_equal(made["envs"].obs_rms.mean, before)


def test_sb3_contrib():
    from sb3_contrib.common.maskable.evaluation import evaluate_policy as evaluate_masked
    from stable_baselines3.common.evaluation import evaluate_policy

    made = example("sb3_masks_and_memory")
    for name, roll_out, method in (
        ("masked", evaluate_masked, "exact"),
        ("recurrent", evaluate_policy, "simulated"),
    ):
        theirs = roll_out(made[name], made["envs"], 70, return_episode_rewards=True)[0]
        assert assert_agrees(theirs, made["env"], made[name]).method == method
    with pytest.raises(perishgym.InputError, match="trained through wrappers"):
        perishgym.evaluate("LostSales-v0", made["masked"])


def test_stable_baselines_with_frames_masks_and_continuous_actions(tmp_path):
    from sb3_contrib import MaskablePPO
    from sb3_contrib.common.maskable.evaluation import evaluate_policy as evaluate_masked
    from sb3_contrib.common.wrappers import ActionMasker
    from stable_baselines3 import A2C, SAC
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.evaluation import evaluate_policy
    from stable_baselines3.common.vec_env import VecFrameStack

    def plain():
        return make("LeadTime-v0", discount=1)

    def odd_orders():
        return ActionMasker(plain(), lambda env: np.arange(11) % 2 == 1)

    def scaled():
        return gym.wrappers.RescaleAction(perishgym.wrappers.ContinuousAction(plain()), 0.0, 5.0)

    for kind, wrapped, around, roll_out, method in (
        (A2C, plain, lambda envs: VecFrameStack(envs, 3), evaluate_policy, "simulated"),
        (MaskablePPO, odd_orders, lambda envs: envs, evaluate_masked, "exact"),
        (SAC, scaled, lambda envs: envs, evaluate_policy, "exact"),
    ):
        envs = around(make_vec_env(wrapped, 16, seed=0))
        agent = kind("MlpPolicy", envs, seed=0).learn(0 if kind is MaskablePPO else 300)
        theirs = roll_out(agent, envs, 64, return_episode_rewards=True)[0]
        report = assert_agrees(theirs, wrapped(), agent)
        assert report.method == method
    agent.save(tmp_path / "agent")
    assert perishgym.evaluate(envs, SAC.load(tmp_path / "agent")).value == report.value


def test_the_readmes_agent(capsys):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S)
    (code,) = (block for block in blocks if "stable_baselines3" in block)
    exec(code, {})
    assert float(re.search(r"mean gap ([\d.]+)%", capsys.readouterr().out)[1]) < 5


def test_torchrl():
    import torch

    made = example("torchrl_policy_gradient")
    with torch.no_grad():
        runs = [made["env"].rollout(365, made["actor"]) for _ in range(30)]
    theirs = [run["next", "reward"].sum() for run in runs]
    env = make("LeadTime-v0", **made["problem"])
    assert assert_agrees(theirs, env, made["policy"]).method == "exact"


def test_rejax():
    import jax
    from rejax.evaluate import evaluate

    made = example("rejax_dqn")
    env, greedy = made["env"], made["greedy"]
    theirs = evaluate(
        lambda x, key: greedy(x[None])[0], jax.random.key(1), env, made["params"], 512, 365
    )[1]
    assert assert_agrees(theirs, env, greedy).method == "exact"
    assert made["report"].gap_percent < 10


def test_minari(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    made = example("minari_dataset")
    theirs = [run.rewards.sum() for run in made["dataset"]]
    assert assert_agrees(theirs, made["env"], made["nearest_neighbour"]).method == "exact"
    assert made["report"].gap_percent < 0.01


def test_stable_baselines_enters_every_contest():
    from sb3_contrib import RecurrentPPO
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    def entrant(kind, policy, extra=0, **network):
        def make_agent(env, seed):
            envs = VecNormalize(DummyVecEnv([lambda: gym.make(env.spec)] * 4))
            agent = kind(policy, envs, n_steps=32, n_epochs=1, seed=seed, policy_kwargs=network)
            return agent.learn(env.steps_left + extra)

        return make_agent

    how = {"env": "LeadTime-v0", "steps": 256, "progress": False}
    for suite in ("core", "hidden-ages", "unseen"):
        result = perishgym.benchmark(entrant(PPO, "MlpPolicy"), suite, seeds=2, **how)
        assert (result.steps_used, result.model_use) == (256, "none")
        assert all(row["method"] == "exact" and row["gap_percent"] > 0 for row in result.results)
    (row,) = perishgym.benchmark(
        entrant(RecurrentPPO, "MlpLstmPolicy", lstm_hidden_size=8), "hidden-ages", **how
    ).results
    assert (row["method"], row["gap_percent"] > 0) == ("simulated", True)
    with pytest.raises(perishgym.BudgetError):
        perishgym.benchmark(entrant(PPO, "MlpPolicy", extra=1), **how)


def test_a_torch_module_is_a_policy_as_it_is():
    import torch

    torch.manual_seed(0)
    env, linear = make("LeadTime-v0"), torch.nn.Linear(2, 11)
    module = torch.nn.Sequential(linear, torch.nn.Dropout(0.5))
    weight, bias = (p.detach().numpy().astype(float) for p in linear.parameters())

    def value(policy):
        return perishgym.evaluate(env, policy, method="exact").value

    assert value(module) == pytest.approx(value(lambda o: (o @ weight.T + bias).argmax(1)))
    assert module.training
    with_gradients = perishgym.Stochastic(lambda o: linear(torch.as_tensor(o)).softmax(-1))
    in_numpy = perishgym.Stochastic(lambda o: special.softmax(o @ weight.T + bias, 1))
    assert value(with_gradients) == pytest.approx(value(in_numpy), rel=1e-5)


@pytest.mark.parametrize("told_apart", [False, True])
def test_an_agent_trained_through_supersuit(told_apart, monkeypatch):
    import supersuit
    from stable_baselines3 import PPO

    monkeypatch.setattr("perishgym.evaluation.adapters.foreign_wrappers._WATCHED_STEPS", 1000)
    small = {"max_order": (4, 4), "demand_mean": (2, 1.5)}
    plain = perishgym.parallel_env("Substitution-v0", observation="own", **small)
    env = supersuit.agent_indicator_v0(plain) if told_apart else plain
    vector = supersuit.pettingzoo_env_to_vec_env_v1(env)
    envs = supersuit.concat_vec_envs_v1(vector, 4, base_class="stable_baselines3")
    agent = PPO("MlpPolicy", envs, n_steps=64, learning_rate=2e-3, gamma=0.8).learn(4000)

    def by_hand(product):
        mark = 4 * np.eye(2)[product][: 2 * told_apart]  # SuperSuit marks with the largest stock
        return lambda o: agent.predict(np.c_[o, np.tile(mark, (len(o), 1))], deterministic=True)[0]

    value = perishgym.evaluate(plain, {"product_a": by_hand(0), "product_b": by_hand(1)}).value
    assert value > 0
    for trained_on in (env, envs):
        report = perishgym.evaluate(trained_on, agent)
        assert (report.method, report.value) == ("exact", pytest.approx(value))
