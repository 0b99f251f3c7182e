"""Slow sellers, the user's choice of policy, and service levels."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT
from scipy import stats

import perishgym
from perishgym import planning
from perishgym.planning.fitting.estimates import LifeFit
from perishgym.planning.policies import levels
from perishgym.planning.policies.shop import Shop
from perishgym.planning.terms import Terms

SAMPLE = ROOT / "examples" / "synthetic_demand.csv"
DELIVERIES = ROOT / "examples" / "synthetic_deliveries.csv"
STORED = Path(__file__).parent / "fixtures"


def history_of(units):
    days = pd.date_range("2022-01-03", periods=len(units))
    pd.DataFrame({"date": days, "units": units}).to_csv("sales.csv", index=False)
    return planning.read_history("sales.csv")


def test_a_slow_seller_is_stocked_and_its_risk_is_told(cli):
    units = 6 * (np.random.default_rng(0).random(200) < 0.08)
    terms = {"shelf_life": 5, "lead_time": 1, "shortage_cost": 100, "waste_cost": 1}
    made = planning.plan(history_of(units), tables=False, **terms)
    made.routine.save("plan")
    costs = {row["name"]: row["cost"] for row in made.comparison}
    assert costs[made.recommended] <= costs["order-up-to"]
    advice = planning.advise("plan", "sales.csv", [0] * 5)
    assert advice.order >= 6
    assert advice.forecast == pytest.approx(units.mean(), rel=0.6)
    assert "a sale has a chance of" in advice.why
    history_of(np.append(units, [30] * 20))  # the level must not hold back a product that takes off
    assert planning.advise("plan", "sales.csv", [0] * 5).order >= 20


def test_anchored_orders_may_replace_what_expires_before_they_arrive():
    shop = Shop(Terms(shelf_life=3, lead_time=2))
    low, high = levels.bounds(shop, np.array([[1.0, 2, 3, 1]]), np.array([9.0]), 0.5)
    assert (low, high) == (9 - 7, 9 - 7 + (3 + 1) / 2)  # a lead time this long allows half


def test_a_clear_loss_stands_at_the_top(cli):
    history = history_of(np.random.default_rng(0).poisson(np.tile([9, 9, 9, 9, 9, 60, 60], 16)))
    terms = {"shelf_life": 1, "lead_time": 0, "shortage_cost": 3, "waste_cost": 1, "tables": False}
    assert planning.plan(history, **terms).alerts == []
    made = planning.plan(history, policy="order-up-to", **terms)
    (alert,) = made.summary()["alerts"]
    assert ("--policy" in alert, made.warnings[0], str(made).splitlines()[0]) == (
        True,
        alert,
        alert,
    )
    made.save("plan")
    assert (page := Path("plan/report.html").read_text()).index(alert) < page.index(", order ")
    assert planning.advise("plan", "sales.csv").order == made.routine.parameters["level"]
    with pytest.raises(perishgym.InputError, match="order-up-to"):
        planning.plan(history, policy="level", **terms)


def test_a_service_level_is_met_with_the_newsvendors_waste(cli):
    history = history_of(np.random.default_rng(0).poisson(20, 420))
    made = planning.plan(history, shelf_life=1, lead_time=0, service_level=0.98, tables=False)
    demand, stock = np.arange(80), np.arange(20, 40)
    sold = np.minimum(stock[:, None], demand) @ stats.poisson(20).pmf(demand)
    own = made.comparison[0]
    assert own["service_level"] == pytest.approx(0.98, abs=0.012)
    least = np.interp(own["service_level"], sold / 20, 1 - sold / stock)
    assert own["waste"] == pytest.approx(least, abs=0.03)
    curve = pd.DataFrame(made.summary()["service_curve"])
    assert curve["service_level"].is_monotonic_increasing
    assert curve["waste"].iloc[0] < own["waste"] < curve["waste"].iloc[-1]
    made.save("plan")
    assert f"it met {own['service_level']:.2%}" in Path("plan/report.html").read_text()
    assert planning.advise("plan", "sales.csv").order == made.advice.order


def test_a_missed_service_level_stands_at_the_top(cli):
    units = np.append([10] * 90, np.random.default_rng(0).integers(5, 30, 30))
    made = planning.plan(history_of(units), shelf_life=1, service_level=0.999, tables=False)
    assert "99.9% was missed" in made.alerts[0]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--service-level 99", "like 0.99"),
        ("--service-level 0.9 --shortage-cost 3", "one of them"),
        ("--waste-cost 1", "--shortage-cost"),
        ("--service-level 0.9 --closed mon..sun", "no open day"),
        ("--service-level 0.9 --closed sun --delivery-days sun", "closed on all"),
    ],
)
def test_unclear_aims_are_refused(cli, words, message):
    terms = "--shelf-life", 2, "--lead-time", 1, *words.split()
    assert message in cli("plan", SAMPLE, *terms, status=2)


def test_a_delivery_of_random_age_does_not_age_on_its_way():
    one_day_left = LifeFit(1, [-30, -30], [0, 0], {}).shares(10)
    shop, generator = (
        Shop(Terms(shelf_life=3, lead_time=2), 1, one_day_left),
        np.random.default_rng(0),
    )
    state, seen = shop.empty(1), []
    for order in (5, 0, 0, 0):
        state, flows = shop.serve(state, np.array([order], float), 2, generator)
        seen.append((flows["sales"][0], flows["waste"][0]))
    assert seen == [(0, 0), (0, 0), (2, 3), (0, 0)]


def test_deliveries_work_with_a_lead_time(cli):
    history_of(np.random.default_rng(0).poisson(6, 120))
    terms = "--shelf-life", 3, "--lead-time", 2, "--shortage-cost", 20, "--waste-cost", 5
    made = cli("plan", "sales.csv", "--deliveries", DELIVERIES, *terms, "--out", "plan", "--json")
    assert made["comparison"][0]["service_level"] > 0.9
    transit, *stock = made["next_order"]["assumed_state"]
    advice = planning.advise("plan", "sales.csv", stock, [transit])
    assert (advice.order, advice.arrival) == (made["next_order"]["order"], "2022-05-05")


@pytest.mark.parametrize(
    ("name", "stock", "in_transit", "order"),
    [("v1-deliveries", [1, 0], [], 7), ("v1-packs", [1, 0, 2], [2], 8)],
)
def test_a_released_plan_orders_as_it_did(name, stock, in_transit, order):
    assert planning.advise(STORED / f"{name}.json", SAMPLE, stock, in_transit).order == order


def test_a_plan_of_the_second_format_keeps_its_days_and_level():
    level = json.loads((STORED / "v2-closed.json").read_text())["parameters"]["level"]
    advice = planning.advise(STORED / "v2-closed.json", SAMPLE, [0, 0])
    assert (advice.order, advice.date, advice.arrival) == (level, "2025-02-24", "2025-02-26")
