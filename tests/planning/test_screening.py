"""Closed days and doubtful figures. A plan is written by hand where no test of it is needed."""

import datetime

import numpy as np
import pandas as pd
import pytest

import perishgym
from perishgym import planning
from perishgym.planning.policies.routine import Routine
from perishgym.planning.screening.dates import Marks
from perishgym.planning.screening.screen import screen
from perishgym.planning.terms import Terms
from perishgym.spreadsheets.histories import History

TERMS = {"shelf_life": 1, "lead_time": 1, "shortage_cost": 3, "waste_cost": 1}
DAYS = pd.date_range("2025-01-06", "2025-04-27")  # from a Monday to a Sunday


def sales(days=DAYS, mean=40):
    return pd.Series(np.random.default_rng(0).poisson(mean, len(days)), days, float)


def saved(series):
    series.dropna().to_csv("sales.csv", index_label="date", header=["units"])
    return planning.read_history("sales.csv")


def planned(series, **options):
    return planning.plan(saved(series), tables=False, **TERMS | options)


def screened(series, holidays=None, **marks):
    return screen(History("units", series, 0, 0, []), Marks().adding(**marks), holidays)


@pytest.fixture
def order(cli):
    """This morning's advice for a series, on an empty shelf."""

    def run(series, *words, lead_time=1, holidays=None):
        terms, reading = Terms(**TERMS | {"lead_time": lead_time}), saved(series).options
        Routine(terms, 1, reading, 25, holidays, parameters={"caution": 1}).save("plan.json")
        state = "--stock", "0", "--in-transit", "0" * (lead_time - 1)
        advice = cli("order", "plan.json", "--history", "sales.csv", *state, *words, "--json")
        return advice | {"notes": " ".join(advice["warnings"])}

    return run


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("sun", ["12-28"]),
        ("Sat-Mon", ["12-27", "12-28", "12-29"]),
        ("12-31..01-01", ["12-31", "01-01"]),
        (["2025-12-24 to 2025-12-25", datetime.date(2026, 1, 1)], ["12-25", "01-01"]),
        ("2024-12-26,fridays", ["12-26"]),
    ],
)
def test_days_are_named_as_people_do(names, expected):
    days = pd.date_range("2025-12-25", periods=8)
    named = days[Marks().adding(closed=names).days("closed", days, "day")]
    assert named.strftime("%m-%d").tolist() == expected


@pytest.mark.parametrize("names", ["s", "24.12.2025", "2025-02-30", "2025-03-02..2025-03-01"])
def test_an_unclear_day_is_refused(names):
    with pytest.raises(perishgym.InputError, match=r"--closed takes|Unknown weekday"):
        Marks().adding(closed=names)


def test_the_last_open_day_orders_for_the_next(order):
    shop = sales(DAYS[DAYS.day_of_week != 6]) * 0 + 40
    saturday = order(shop, "--date", "2025-04-26")
    assert (saturday["order"], saturday["arrival"]) == (pytest.approx(40, abs=2), "2025-04-28")
    # With two days of lead time, Friday's order could only arrive on Sunday.
    assert order(shop, "--date", "2025-04-25", lead_time=2)["order"] == 0
    saturday = order(shop, "--date", "2025-04-26", lead_time=2)
    assert saturday["arrival"] == "2025-04-28"
    assert saturday["further_orders"] == [
        {"order": pytest.approx(40, abs=2), "arrival": "2025-04-29"}
    ]


def test_a_closure_to_come_moves_the_delivery(order):
    advice = order(sales(), "--closed", "2025-04-29..2025-05-11")
    assert (advice["date"], advice["arrival"]) == ("2025-04-28", "2025-05-12")
    assert 35 < advice["order"] < 55
    assert order(sales(), "--closed", "2025-04-28..2026-04-01")["date"] == "2026-04-02"
    reopened = order(sales(), "--closed", "tue", "--trust", "2025-04-29")
    assert reopened["arrival"] == "2025-04-29"


def test_what_a_closed_day_does_to_an_order_is_said(order, cli):
    shop = sales(DAYS[DAYS.day_of_week != 6], mean=2)
    order(shop, lead_time=2)
    words = "order", "plan.json", "--history", "sales.csv", "--stock", 0, "--date", "2025-04-26"
    assert (
        "due on 2025-04-27, which counts as closed"
        in cli(*words, "--in-transit", 5, "--json")["warnings"][0]
    )
    assert "more is due today" in cli(*words, "--in-transit", 0)

    terms = TERMS | {"shelf_life": 2}
    planning.plan(saved(shop), policy="optimal", **terms).save("table")
    closing = planning.advise("table", "sales.csv", [0, 0], date="2025-04-28", closed="04-30")
    assert "does not know that the shop is closed on 2025-04-30" in closing.warnings[0]
    looked_up = cli("order", "table/policy.npz", "--weekday", "sat", "--stock", "0,0", "--json")
    assert "closed on Sunday" in looked_up["warnings"][0]


def test_a_day_without_a_delivery_names_the_next_and_the_shortage(cli):
    planned(sales(), delivery_days="mon").save("weekly")
    why = planning.advise("weekly", "sales.csv", [9], date="2025-04-28").why
    assert "arrive on Monday 2025-05-05. Your 9 units will probably run out" in why


def test_the_backtest_neither_orders_nor_sells_on_closed_days(cli):
    shut = (DAYS.day_of_week == 6) | DAYS.isin(pd.date_range("2025-04-17", "2025-04-21"))
    made = planned(sales()[~shut], closed="2025-04-17..2025-04-21")
    made.save("plan")
    days = pd.read_csv("plan/backtest.csv", index_col=0, parse_dates=True)
    assert not days.reindex(DAYS[shut]).dropna()[["demand", "order"]].any(axis=None)
    delivered = made.replays[made.recommended]["received"]
    assert delivered["2025-04-22"] == days["order"]["2025-04-16"] > 30
    assert not delivered.reindex(DAYS[shut]).any()
    assert "missing" not in " ".join(made.warnings)


@pytest.mark.parametrize("idle", [0, np.nan])
def test_a_weekday_that_opened_once_is_closed(order, idle):
    shop = sales().mask((DAYS.day_of_week == 1) & (DAYS != "2025-02-11"), idle)
    advice = order(shop)
    assert (advice["order"], advice["further_orders"][0]["arrival"]) == (0, "2025-04-30")
    assert "--closed tue" in advice["notes"]
    assert order(shop, "--closed", "tue")["order"] == advice["further_orders"][0]["order"]
    assert "closed" not in order(shop, "--trust", "tue")["why"]
    assert not screened(shop, ignore="tue").closed.any()


@pytest.mark.parametrize("idle", [0, np.nan])
def test_only_holidays_that_never_sold_are_closed(idle):
    shop = sales(pd.date_range("2023-01-02", "2024-09-30"))
    shop[["2023-10-03", "2023-12-25"]] = idle
    coming = pd.to_datetime(["2024-10-03", "2024-11-01", "2024-12-25"])
    for holidays, expected in (("DE-BW", [True, False, True]), (None, [False, False, True])):
        found = screened(shop, holidays)
        assert found.closed[found.days.isin(coming)].tolist() == expected


def test_a_slow_seller_may_lack_a_weekday_by_chance(cli):
    sales(DAYS[::9][DAYS[::9].day_of_week != 1], 3).to_csv(
        "sales.csv", index_label="date", header=["units"]
    )
    history = planning.read_history("sales.csv", missing="zero", period="day")
    assert history.closed == (1,)
    assert not screen(history, Marks()).closed.any()


def test_zeros_like_a_closure_do_not_wreck_the_forecast(order):
    shop, span = sales().mask(DAYS >= "2025-04-14", 0), "2025-04-14..2025-04-27"
    advice = order(shop)
    assert f"--closed {span}" in advice["notes"]
    assert advice["forecast"] == pytest.approx(40, rel=0.1)
    confirmed = order(shop, "--closed", span)
    assert (confirmed["order"], "closure" in confirmed["notes"]) == (advice["order"], False)
    assert order(shop, "--trust", span)["forecast"] < 10


@pytest.mark.parametrize("typo", [400, 1])
def test_a_typo_is_named_and_changes_nothing(cli, typo):
    wrong = sales(mean=60).mask(DAYS == "2025-04-10", typo)
    doubted, unknown = planned(wrong), planned(wrong.mask(DAYS == "2025-04-10"))
    assert doubted.comparison == unknown.comparison
    assert "--trust 2025-04-10" in doubted.warnings[0]
    assert screened(wrong, trust="2025-04-10").history.demand.equals(wrong)
    saved(wrong)
    assert "2025-04-10" in cli("fit", "sales.csv", "--json")["warnings"][0]
    ignored = cli("fit", "sales.csv", "--ignore", "2025-04-10", "--json")
    assert ignored["mean"] == pytest.approx(wrong.drop("2025-04-10").mean())


def test_ordinary_series_raise_no_doubt():
    generator, doubted = np.random.default_rng(0), 0
    for mean, size in np.tile([(0.1, 1), (0.5, 0.3), (3, 5), (40, 8), (900, 30)], (8, 1)):
        means = mean * np.array([0.8, 0.9, 0.9, 1, 1.2, 1.6, 0.6])[DAYS.day_of_week]
        shop = pd.Series(generator.negative_binomial(size, size / (size + means)), DAYS, float)
        doubted += bool(screened(shop).history.warnings)
    assert doubted <= 1


def test_an_unfinished_day_is_named_and_date_settles_it(order):
    shop = sales().mask(DAYS[-1] == DAYS, 9)
    assert "--date 2025-04-27" in order(shop)["notes"]
    settled = order(shop, "--date", "2025-04-27")
    assert "unfinished" not in settled["notes"]
    assert settled["order"] == order(shop[:-1])["order"]


def test_the_clock_tells_a_stale_history_and_a_day_that_is_not_over(order):
    def notes(days_ago, *words):
        end = datetime.date.today() - datetime.timedelta(days_ago)
        return order(sales(pd.date_range(end=end, periods=60)), *words)["notes"]

    assert "--date" not in notes(1)
    assert "stale" in notes(2)
    assert "present day" in notes(0)
    assert "3 more days are unknown" in notes(4, "--date", datetime.date.today())


def test_order_shows_the_readers_warnings_and_takes_their_options(order):
    pasted = pd.concat([sales(), sales()[-7:]])
    assert "--duplicates" in order(pasted)["notes"]
    dropped, kept = (order(pasted, "--duplicates", how)["forecast"] for how in ("drop", "keep"))
    assert dropped == order(sales())["forecast"] < 0.8 * kept
