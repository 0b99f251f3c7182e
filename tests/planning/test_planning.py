import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, make, optional_file
from scipy.special import softmax

import perishgym
from perishgym import planning
from perishgym.planning.exact_table import lookup, training

SAMPLE = ROOT / "examples" / "synthetic_demand.csv"
TERMS = ["--shelf-life", 2, "--lead-time", 1, "--shortage-cost", 8, "--waste-cost", 3]
MEANS = np.array([5.7, 6.9, 6.5, 6.2, 5.8, 3.3, 3.4])


def write_history(path, draw, periods, column="units"):
    days = pd.date_range("1990-01-03", periods=periods)
    pd.DataFrame({"date": days, column: draw(days.day_of_week)}).to_csv(path, index=False)


def test_a_long_history_recovers_its_parameters(cli):
    generator, sizes = np.random.default_rng(0), np.array([3.5, 11, 7.2, 11.1, 5.9, 5.5, 2.2])
    write_history(
        "d.csv",
        lambda d: generator.negative_binomial(sizes[d], (sizes / (sizes + MEANS))[d]),
        70_000,
    )
    ordered = generator.integers(1, 21, size=40_000)
    shares = softmax(np.array([0, 1, 0.5]) + np.outer(ordered, [0, -0.2, -0.1]), axis=1)
    left = generator.multinomial(1, shares).argmax(1) + 1
    pd.DataFrame({"Order size": ordered, "Days left": left}).to_csv("life.csv", index=False)
    fit = cli("fit", "d.csv", "--deliveries", "life.csv", "--out", "m.toml", "--json")
    assert (fit["days"], fit["distribution"]) == (70_000, "negative_binomial")
    assert fit["weekday_mean"] == pytest.approx(MEANS, rel=0.025)
    assert fit["weekday_size"] == pytest.approx(sizes, rel=0.12)
    model = planning.load_env("m.toml").unwrapped.model
    assert model.intercepts == pytest.approx([1, 0.5], abs=0.08)
    assert model.slopes == pytest.approx([-0.2, -0.1], abs=0.008)
    write_history("p.csv", lambda d: generator.poisson(MEANS[d]), 7000)
    assert cli("fit", "p.csv", "--json")["distribution"] == "poisson"


def test_a_model_file_stands_for_an_environment(cli, tmp_path):
    cli("fit", SAMPLE, "--out", "m.toml", *TERMS, "--issuing", "lifo", "--fixed-cost", 4)
    env = planning.load_env("m.toml")
    assert (env.unwrapped.model.issuing, env.observation_space.shape) == ("lifo", (3,))
    solved = cli("solve", "m.toml", "--out", "s.npz", "--json")["value"]
    assert perishgym.solve(env).value == solved == perishgym.solve(perishgym.make("m.toml")).value
    assert cli("solve", "m.toml", "--set", "fixed_cost=0", "--json")["value"] > solved
    assert "weekday_demand" in cli("list", "m.toml")
    (tmp_path / "m.toml").write_bytes(
        (tmp_path / "m.toml").read_text().replace("\n", "\r\n").encode("utf-16")
    )
    assert cli("evaluate", "m.toml", "--policy", "s.npz", "--json")["value"] == pytest.approx(
        solved, rel=1e-5
    )
    # The limits on order and position that `fit` chose cost next to nothing.
    roomy = cli("solve", "m.toml", "--set", "max_order=70", "--set", "max_position=null", "--json")
    assert roomy["value"] == pytest.approx(solved, rel=1e-4)


def test_the_backtest_by_hand_in_packs():
    env = make(
        "LeadTime-v0",
        weekday_demand=[[1]] * 7,
        issuing="fifo",
        order_cost=0,
        holding_cost=0,
        shortage_cost=50,
        waste_cost=70,
    )
    policy = perishgym.train(env, "constant", order=1)
    policy.notes["pack_size"] = 10
    days = training.replay(
        policy, pd.Series([3, 4, 2, 25], pd.date_range("2024-01-01", periods=4)), 0
    )
    assert days["cost"].tolist() == [3 * 5, 0, 4 * 7, 5 * 5]


def test_rounding_to_packs_keeps_the_total():
    policy = perishgym.train(make("LeadTime-v0", shelf_life=3), "base-stock", level=5)
    policy.notes["pack_size"] = 10
    assert lookup.order_units(policy, (4, 4, 4)) == 40


def test_plan_writes_a_table_that_order_agrees_with(cli, tmp_path):
    name = '<script>=cmd|"x"</script>'
    write_history("d.csv", lambda d: np.random.default_rng(1).poisson(MEANS[d] / 2), 400, name)
    terms = [*TERMS[:2], "--lead-time", 2, *TERMS[4:], "--fixed-cost", 2]
    result = cli("plan", "d.csv", *terms, "--policy", "optimal", "--out", "out", "--json")
    chosen, looked_up = result["comparison"][0], result["backtest"][0]
    assert (chosen["name"], chosen["cost"]) == ("optimal", pytest.approx(looked_up["cost"]))
    assert list(pd.read_csv("out/backtest.csv")) == ["date", "demand", "order", "scored"]
    assert (result["fit"]["days"], result["test_days"], result["pack_size"]) == (300, 100, 1)
    assert all(
        row["cost_interval"][0] < row["cost"] < row["cost_interval"][1]
        for row in result["backtest"]
    )
    expected = -perishgym.load("out/policy.npz").value
    assert result["backtest"][0]["cost"] == pytest.approx(expected, rel=0.25)
    table = pd.read_csv("out/orders.csv", index_col=[0, 1, 2, 3])
    assert list(table.index.names) == ["weekday", "arrives_in_1", "life_left_2", "life_left_1"]
    for stock in ((0, 1), (3, 0)):
        said = cli(
            "order",
            "out/policy.npz",
            "--weekday",
            "tue",
            "--stock",
            "{},{}".format(*stock),
            "--in-transit",
            1,
        )
        assert int(said) == table.loc[("Tuesday", 1, *stock), "order"] > 0
    state = "--stock", "3,0", "--in-transit", 1, "--date", "1991-02-05"  # a Tuesday
    assert cli("order", "out", "--history", "d.csv", *state, "--json")["order"] == int(said)
    assert "<script" not in (page := (tmp_path / "out/report.html").read_text())
    assert "&lt;script&gt;=cmd" in page
    for words, message in (
        ("--weekday tue --stock 1 --in-transit 1", "--stock takes 2 numbers"),
        ("--weekday tue --stock 1,1", "--in-transit takes 1"),
        ("--stock 1,1 --in-transit 1", "--weekday"),
        ("--weekday tues --stock 1,-1 --in-transit 1", "from 0, not -1"),
        ("--weekday x --stock 1,1 --in-transit 1", "Unknown weekday"),
    ):
        assert message in cli("order", "out/policy.npz", *words.split(), status=2)


def test_large_demand_is_planned_in_packs_and_tested_in_units(tmp_path):
    write_history(
        tmp_path / "d.csv",
        lambda d: np.random.default_rng(2).negative_binomial(9, 9 / (9 + 500 * MEANS[d])),
        200,
    )
    history = planning.read_history(tmp_path / "d.csv")
    history.demand.iloc[-5] = np.nan
    made = planning.plan(history, shelf_life=2, lead_time=0, shortage_cost=8, waste_cost=3)
    days = made.replays["optimal"]
    assert f"packs of {made.pack_size} units" in " ".join(made.warnings)
    assert made.pack_size > 50
    assert not (days["order"] % made.pack_size).any()
    assert days["demand"].tolist() == history.demand.dropna().tail(50).tolist()
    assert made.backtest[0]["service_level"] > 0.95


def test_no_output_replaces_an_input(cli, tmp_path):
    for name in ("orders.csv", "d.toml"):
        shutil.copy(SAMPLE, tmp_path / name)
    assert "is an input" in cli("plan", "orders.csv", *TERMS, "--out", ".", status=2)
    assert "is an input" in cli("fit", "d.toml", "--out", "./d.toml", status=2)
    assert (tmp_path / "orders.csv").read_bytes() == SAMPLE.read_bytes()


def test_real_demand(cli):
    file = optional_file("yaz_daily_demand.csv")
    fit, table = (
        cli("fit", file, "--column", "Fish", "--json"),
        pd.read_csv(file, parse_dates=["date"]),
    )
    assert fit["days"] == 765
    assert fit["weekday_mean"] == pytest.approx(
        table.groupby(table["date"].dt.day_of_week)["fish"].mean()
    )
    assert "--column" in cli("fit", file, status=2)
