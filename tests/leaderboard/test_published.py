"""The papers' tables, computed afresh. The large instances run in `make reproduce`."""

from functools import cache

import numpy as np
import pytest
from helpers import large, make, optional_rows

import perishgym
from perishgym.agents.heuristics.safety_stock import safety_bounds
from perishgym.evaluation import Simulation
from perishgym.evaluation.adapters.protocol import CompiledRule
from perishgym.evaluation.exact.value import exact
from perishgym.leaderboard import lookup, published
from perishgym.models.registry import build

QUICK = {"m2-exp1", "m2-exp4", "m3-exp1", "m3-exp2", "m3-exp6"}


def farrington_cases(quick_instances=QUICK):
    for name, (file, heuristic) in published.FARRINGTON_TABLES.items():
        for row in published.read(file):
            quick = row["instance"] in quick_instances and int(row["states"]) < 20_000
            marks = () if quick else pytest.mark.reproduce
            yield pytest.param(name, heuristic, row, id=f"{name}-{row['instance']}", marks=marks)


def published_parameters(row):
    if "order_up_to" in row:
        levels, points = (
            [int(x) for x in row[key].split()] for key in ("order_up_to", "reorder_point")
        )
        return {"level": levels, "reorder_point": points}
    return {
        "level": [int(row[key]) for key in ("base_stock_level", "level_a", "level_b") if key in row]
    }


def assert_matches(runs, row, prefix):
    # Half a unit of rounding, and four standard errors of a difference of two means of 10,000.
    deviation = float(row[f"{prefix}_return_sd"])
    assert runs.mean == pytest.approx(
        float(row[f"{prefix}_return"]), abs=0.5 + 4 * 2**0.5 * deviation / 100
    )
    assert runs.standard_deviation == pytest.approx(deviation, abs=0.5 + 4 * deviation / 100)
    for kpi, value in runs.kpis.items():
        if "frequency" not in kpi:
            ours = value if "holding" in kpi else 100 * value
            assert ours == pytest.approx(
                float(row[f"{prefix}_{kpi.replace('_level', '')}"]), abs=0.05 + 0.07
            ), kpi


@pytest.mark.parametrize(("name", "heuristic", "row"), list(farrington_cases()))
def test_farringtons_optimal_policies(name, heuristic, row):
    if not row["optimal_return"]:
        pytest.skip("too large for him, and for us")
    env = make(name, instance=row["instance"])
    assert_matches(perishgym.simulate(env, perishgym.solve(env)), row, "optimal")


def his_heuristic(name, heuristic, row):
    # This row's figures are those of orders not cut to the instance's limits; see papers.md.
    uncut = (
        {"max_order": (21, 9)} if (name, row["instance"]) == ("Substitution-v0", "m3-exp4") else {}
    )
    env = make(name, instance=row["instance"], **uncut)
    return env, perishgym.train(env, heuristic, **published_parameters(row))


@pytest.mark.parametrize(("name", "heuristic", "row"), list(farrington_cases()))
def test_farringtons_heuristics(name, heuristic, row):
    assert_matches(perishgym.simulate(*his_heuristic(name, heuristic, row)), row, "heuristic")


@pytest.mark.parametrize("warmup", [0, large(100)])
@pytest.mark.parametrize(
    ("name", "heuristic", "row"), list(farrington_cases(QUICK - {"m3-exp1", "m3-exp2"}))
)
def test_a_rule_tuned_for_the_value_or_the_protocol_matches_his(name, heuristic, row, warmup):
    env, his_policy = his_heuristic(name, heuristic, row)
    ours, his = (
        perishgym.simulate(env, policy, periods=700, warmup=warmup).returns
        for policy in (perishgym.train(env, heuristic, warmup=warmup), his_policy)
    )
    assert (ours - his).mean() >= -3 * (ours - his).std() / 100


def assert_meets_log(row, optimal, base_stock):
    optimum = float(row["dcl_cost"]) / (1 + float(row["dcl_gap_percent"]) / 100)
    assert [-optimal, -base_stock] == pytest.approx(
        [optimum, float(row["base_stock_cost"])], rel=2e-5
    ), row


@cache
def board():
    return {(row["env"], row["instance"]): row for row in lookup()}


def stored(name, instance, agent):
    row = board()[name, instance]
    return next(
        entry for entry in [row["solution"], *row["agents"]] if entry and entry["name"] == agent
    )


@pytest.mark.parametrize("name", published.FARRINGTON_TABLES)
def test_the_stored_optima_meet_farringtons_returns_and_kpis(name):
    for row in published.read(published.FARRINGTON_TABLES[name][0]):
        if row["optimal_return"]:
            entry = stored(name, row["instance"], "optimal")
            assert entry["states"] == int(row["states"])
            runs = Simulation(*entry["protocol_return"], None, entry["kpis"], None)
            assert_matches(runs, row, "optimal")


def test_the_stored_results_meet_the_mixed_issuing_log():
    for row in optional_rows("mixed_issuing_dcl_log.csv"):
        optimal, base = (
            stored("MixedIssuing-v0", row["instance"], a) for a in ("optimal", "base-stock")
        )
        if row["method"] == "exact":
            assert_meets_log(row, optimal["value"], base["value"])
        else:  # their simulation error
            assert -base["value"] == pytest.approx(float(row["base_stock_cost"]), rel=0.015), row


ZIPKIN_DIFFERS = {  # in the last digit; see docs/reference/papers.md
    ("poisson-p4-l3", "base-stock"): -4.9750,
    ("geometric-p19-l2", "myopic"): -21.2948,
    ("geometric-p39-l1", "base-stock"): -24.0066,
    ("geometric-p39-l4", "base-stock"): -30.1078,
}


def zipkin_cases():
    for law in ("poisson", "geometric"):
        for p in (4, 9, 19, 39):
            for lead in (1, 2, 3, 4):
                quick = (p, lead) in ((4, 2), (19, 1))
                yield (law, p, lead) if quick else large(law, p, lead)


@pytest.mark.parametrize(("law", "p", "lead"), list(zipkin_cases()))
def test_zipkins_costs(law, p, lead):
    instance = f"{law}-p{p}-l{lead}"
    # Zipkin's limits on order and position hold for the optimum; his heuristics run free of them.
    roomy = build("LostSales-v0", instance).max_position + 4
    limits = {"optimal": {}, "base-stock": {"max_order": roomy, "max_position": roomy}}
    for figure in published.figures()["LostSales-v0", instance]:
        if (agent := figure["agent"]) != "constant":
            keywords = limits.get(agent, {"max_position": roomy})
            model = build("LostSales-v0", instance, **keywords)
            policy = perishgym.train(model, agent)
            value = exact(CompiledRule(policy)).value
            expected = ZIPKIN_DIFFERS.get((instance, agent), figure["value"])
            assert value == pytest.approx(expected, abs=0.005), agent


@pytest.mark.parametrize("rows", [slice(0, 3), large(slice(3, None))])
def test_the_exact_rows_of_the_mixed_issuing_log(rows):
    for row in [
        row for row in optional_rows("mixed_issuing_dcl_log.csv") if row["method"] == "exact"
    ][rows]:
        env = make("MixedIssuing-v0", instance=row["instance"])
        base = perishgym.evaluate(env, perishgym.train(env, "base-stock"), runs=2)
        assert_meets_log(row, perishgym.solve(env).value, base.value)


@pytest.mark.parametrize(
    ("name", "instance", "value", "within"),
    [
        ("MixedIssuing-v0", "m3-l0-cvr1-f1", -13.79183, 1e-5),
        ("MixedIssuing-v0", "m3-l0-cvr1-f0", -60.85858, 1e-5),
        ("RandomLeadTime-v0", "exponential-r1-h1-b1", -1.08, 0.005),
        ("RandomLeadTime-v0", "exponential-r5-h1-b1", -2.50, 0.005),
        large("RandomLeadTime-v0", "exponential-r10-h1-b1", -3.54, 0.015),
    ],
)
def test_the_best_base_stock(name, instance, value, within):
    env = make(name, instance=instance)
    assert perishgym.evaluate(
        env, perishgym.train(env, "base-stock"), runs=2
    ).value == pytest.approx(value, abs=within)


@pytest.mark.parametrize(
    ("life", "waste", "lower", "projected"),
    [
        (2, 2, [2, 4, 5, 7], [3, 5, 6, 8]),
        (2, 4, [1, 4, 4, 7], [2, 5, 5, 8]),
        (3, 2, [2, 4, 5, 7], [3, 5, 6, 8]),
        (3, 4, [1, 4, 5, 7], [3, 5, 6, 8]),
        (4, 2, [2, 4, 5, 7], [3, 5, 6, 8]),
        (4, 4, [2, 4, 5, 7], [3, 5, 6, 8]),
    ],
)
def test_stranieris_table_4(life, waste, lower, projected):
    models = [build("Pharma-v0", f"short-peak-m{life}-w{waste}-b{b}") for b in (10, 50, 100, 1000)]
    assert np.transpose([safety_bounds(m) for m in models]).tolist() == [
        lower,
        [4, 6, 7, 9],
        projected,
    ]


def test_the_platelet_authors_optima_fall_short_by_their_stopping_rule():
    for row in optional_rows("platelet_m3_authors.csv"):
        keywords = {key: float(row[key]) for key in ("fixed_cost", "waste_cost")}
        slopes = float(row["slope2"]), float(row["slope3"])
        env = make("Platelet-v0", instance="adp-m3-exo-k10-w5", slopes=slopes, **keywords)
        # Stopping at a change of 0.1 leaves up to 0.1 × 0.95 / 0.05 of the cost uncounted.
        assert 0 < -perishgym.solve(env).value - float(row["authors_optimal_cost"]) < 1.9
