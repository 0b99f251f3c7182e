import json
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import FIXTURES, ROOT, large, make
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import perishgym
from perishgym import planning
from perishgym.planning.policies.marginal import best_order
from perishgym.planning.policies.shop import Shop
from perishgym.planning.terms import Terms

SAMPLE = ROOT / "examples" / "synthetic_demand.csv"
TERMS = {"shelf_life": 2, "lead_time": 1, "shortage_cost": 8, "waste_cost": 3}
FLAGS = [word for name, x in TERMS.items() for word in (f"--{name.replace('_', '-')}", x)]
DAYS = pd.date_range("2022-01-03", periods=420)


def history_of(folder, units, reading=None, **columns):
    frame = pd.DataFrame({"date": DAYS[: len(units)], "units": units, **columns})
    frame.to_csv(folder / "sales.csv", index=False)
    return planning.read_history(folder / "sales.csv", "units", **reading or {})


def plan(history, **options):
    return planning.plan(history, tables=False, **TERMS | options)


def poisson(means, count=420):
    return np.random.default_rng(0).poisson(means, count)


def test_with_a_shelf_life_of_one_the_order_is_the_newsvendors():
    shop = Shop(Terms(**TERMS | {"shelf_life": 1}))
    paths = np.tile(stats.poisson(20).ppf((np.arange(999) + 0.5) / 999)[:, None], 2)
    assert best_order(shop, shop.empty(1), paths[None], [1]) == stats.poisson(20).ppf(8 / 11)


@settings(max_examples=30)
@given(st.integers(1, 4), st.integers(0, 3), st.sampled_from(["fifo", "lifo"]), st.integers(0, 99))
def test_the_shop_steps_as_the_environment_does(life, lead, issuing, seed):
    terms = TERMS | {"shelf_life": life, "lead_time": lead, "issuing": issuing}
    terms |= {"holding_cost": 0.5, "order_cost": 1, "fixed_cost": 2}
    orders, demand = (generator := np.random.default_rng(seed)).integers(8, size=(2, 20))
    env, shop = make("LeadTime-v0", demand_history=demand, **terms), Shop(Terms(**terms))
    state = env.reset(seed=0)[0][None]
    for order, wanted in zip(orders, demand, strict=True):
        state, flows = shop.serve(state, order[None], wanted, generator)
        observation, reward, *_ = env.step(order)
        assert (state[0].tolist(), -shop.costs(flows)[0]) == (observation.tolist(), reward)


@pytest.mark.parametrize(
    ("terms", "within"),
    [
        ({}, 2),
        large({"shelf_life": 3, "lead_time": 2, "holding_cost": 0.3}, 3),
        large({"shelf_life": 3, "issuing": "lifo"}, 7),
        ({"shelf_life": 4, "lead_time": 0, "fixed_cost": 15, "holding_cost": 0.5}, 5),
    ],
)
def test_given_the_true_demand_the_rule_is_near_the_optimum(terms, within):
    terms = Terms(**TERMS | terms)
    law = {"name": "poisson", "mean": 3}
    env, shop = make("LeadTime-v0", demand=law, max_order=14, **vars(terms)), Shop(terms)
    quantiles = stats.poisson(3).ppf((np.arange(300) + 0.5) / 300)
    paths = np.random.default_rng(0).permuted(np.tile(quantiles, (shop.horizon, 1)), axis=1).T

    def policy(observations):
        states, back = np.unique(observations.astype(float), axis=0, return_inverse=True)
        return best_order(shop, states, paths[None], [1, 2, 3, 4])[back].clip(0, 14)

    report = perishgym.evaluate(env, policy, method="exact")
    assert report.gap_percent < within


@pytest.mark.parametrize(
    "options", [{}, {"fixed_cost": 30, "shelf_life": 4, "lead_time": 0}, {"shortage_cost": 90}]
)
@pytest.mark.parametrize("first_changed", [106, large(120), 140])
def test_no_order_depends_on_its_own_day_or_a_later_one(tmp_path, options, first_changed):
    slow = "shortage_cost" in options
    units, reading = poisson(0.6 if slow else 20, 160), {"known": ["warmth"], "sold_out": "gone"}
    columns = {"warmth": poisson(9, 160)[::-1], "gone": units > 27}
    orders = []
    for factor in (1, 3):
        units[first_changed:] *= factor
        made = plan(history_of(tmp_path, units, {} if slow else reading, **columns), **options)
        days = made.choice.replays[made.recommended]
        orders.append(days["placed"])
    same, day = orders[0] == orders[1], DAYS[first_changed]
    assert (days.index[0], days["scored"].sum()) == (DAYS[106], 40)
    assert same[:day].all()
    assert not same[day:].all()


@pytest.mark.parametrize("flag_means_open", [True, False])
def test_a_day_without_its_known_flag_counts_as_a_usual_one(tmp_path, flag_means_open):
    is_open = np.arange(140) % 11 != 5
    flag = 1 * (is_open == flag_means_open)
    made = plan(history_of(tmp_path, poisson(100, 140) * is_open, {"known": ["flag"]}, flag=flag))
    assert made.advice.forecast == pytest.approx(100, rel=0.1)


def test_the_policy_follows_drift_at_any_volume(tmp_path):
    means = np.geomspace(1000, 20_000, 420)
    made = plan(history_of(tmp_path, poisson(means)), shelf_life=30, holding_cost=0.1)
    assert made.advice.forecast == pytest.approx(20_300, rel=0.03)
    assert made.comparison[0]["service_level"] > 0.99
    assert made.comparison[0]["waste"] == 0


def test_what_is_known_ahead_is_used(tmp_path):
    offer = np.random.default_rng(1).random(420) < 0.15
    units = poisson(np.where(offer, 60, 30))
    blind, told = (
        plan(history_of(tmp_path, units, {"known": known}, offer=offer), shelf_life=1)
        for known in ([], ["offer"])
    )
    best = 11 * stats.norm.pdf(stats.norm.ppf(8 / 11)) * np.sqrt(np.where(offer, 60, 30)).mean()
    assert told.comparison[0]["cost"] < 1.2 * best < 0.7 * blind.comparison[0]["cost"]
    assert "no row with offer" in told.advice.warnings[0]


def test_a_regions_holidays_are_used(tmp_path):
    free = pd.to_datetime(["2022-01-06", "2022-04-15", "2022-04-18", "2022-05-26", "2022-06-06"])
    free = free.append(pd.to_datetime(["2022-06-16", "2022-10-03", "2022-11-01"]))
    history = history_of(tmp_path, poisson(np.where(DAYS.isin(free), 10, 100))[:301])
    assert plan(history, holidays="de-bw").advice.forecast < 50  # for 1 November
    assert plan(history, holidays="DE-BE").advice.forecast > 80
    with pytest.raises(perishgym.InputError, match="region of DE"):
        plan(history, holidays="DE-XX")


def test_deliveries_come_only_on_their_days(tmp_path):
    made = plan(history_of(tmp_path, poisson(20, 200)), shelf_life=5, delivery_days=["mon", "thu"])
    days = made.replays[made.recommended]
    assert set(days.index.day_of_week[days["received"] > 0]) == {0, 3}
    assert made.comparison[0]["service_level"] > 0.97


def test_sold_out_days_are_censored(tmp_path):
    wanted = poisson(20)
    history = history_of(tmp_path, wanted.clip(max=20), {"sold_out": "gone"}, gone=wanted >= 20)
    assert planning.fit(history).demand.mean == pytest.approx(wanted.mean(), rel=0.025)
    assert plan(history, shelf_life=1).advice.order >= 21
    assert plan(replace(history, sold_out=None), shelf_life=1).advice.order <= 20


def test_stock_ages_on_closed_days(tmp_path):
    days = DAYS[DAYS.day_of_week != 6][:100]
    pd.DataFrame({"date": days, "kg": 2.5}).to_csv(tmp_path / "d.csv", index=False)
    made = plan(planning.read_history(tmp_path / "d.csv"), shelf_life=1)
    days = made.replays[made.recommended]
    assert days.groupby(days.index.day_of_week)["received"].mean().tolist() == pytest.approx(
        [2.5] * 6 + [0]
    )


def test_order_agrees_with_the_plan_and_learns_from_new_days(cli, tmp_path):
    history_of(tmp_path, units := poisson(20))
    made = plan(planning.read_history("sales.csv"), lead_time=2)
    made.routine.save("plan.json")
    transit, *stock = made.choice.last_state
    words = ["order", ".", "--history", "sales.csv", "--in-transit", transit, "--stock"]
    said = cli(*words, "{},{}".format(*stock), "--json")
    assert (said["order"], said["why"]) == (made.advice.order, made.advice.why)
    assert (said["date"], said["arrival"]) == ("2023-02-27", "2023-03-01")
    history_of(tmp_path, np.append(units[:400], [60] * 20))
    assert cli(*words, "0,0", "--json")["forecast"] > 45
    assert cli(*words, "0,0", "--date", DAYS[400].date(), "--json")["forecast"] < 25
    assert "--stock takes 2 numbers" in cli(*words, "1", status=2)
    assert "--history" in cli("order", ".", status=2)
    assert "says nothing about" in cli(*words, "0,0", "--date", "2001-01-01", status=2)


def test_a_stored_plan_opens_and_a_damaged_one_is_refused(cli, tmp_path):
    shutil.copy(FIXTURES / "v1-plan.json", "plan.json")
    words = ["order", "plan.json", "--history", SAMPLE, "--stock", "1,0"]
    assert cli(*words, "--json")["order"] == 0  # nothing is delivered on Tuesdays
    advice = cli(*words, "--date", "2025-02-25", "--json")
    assert 1.5 * advice["forecast"] < advice["order"] < 4 * advice["forecast"]  # for two days
    stored = json.loads((tmp_path / "plan.json").read_text())
    for change in ({"policy": "x"}, {"step": 0}, {"reading": {"x": 1}}, {"format_version": 9}):
        (tmp_path / "plan.json").write_text(json.dumps(stored | change))
        assert cli(*words, status=2).startswith("Error")


@pytest.mark.usefixtures("all_cores")
def test_by_plans_each_series_and_keeps_names_as_text(cli, tmp_path):
    names = ["=cmd|x", "../<script>up</script>", "CON", "short"]
    frames = [
        pd.DataFrame({"date": DAYS[:count], "product": name, "units": poisson(10 * i, count)})
        for i, (name, count) in enumerate(zip(names, (120, 110, 120, 9), strict=True), 1)
    ]
    pd.concat(frames).to_csv("all.csv", index=False)
    rows = cli("plan", "all.csv", "--by", "product", *FLAGS, "--out", "out", "--json")["series"]
    assert [row["series"] for row in rows] == names
    assert "too short" in rows[3]["problem"]
    assert "stale" not in " ".join(rows[0]["warnings"])
    assert "ends on 2022-04-22 and others on 2022-05-02" in rows[1]["warnings"][0]
    assert "stale" in pd.read_csv("out/orders.csv")["warnings"][1]
    assert rows[1]["warnings"][0][:60] in (tmp_path / "out/summary.html").read_text()
    alone = plan(planning.read_history("all.csv", where={"product": "CON"}))
    assert rows[2]["order"] == alone.advice.order
    words = ["order", f"out/{rows[2]['folder']}", "--history", "all.csv", "--stock", "0,0"]
    assert cli(*words, "--json")["order"] == rows[2]["order_without_stock"]
    assert pd.read_csv("out/orders.csv")["series"][0] == "'=cmd|x"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["all.csv", "out"]
    pages = [page.read_text() for page in (tmp_path / "out").rglob("*.html")]
    assert (len(pages), sum("<script" in page for page in pages)) == (4, 0)
