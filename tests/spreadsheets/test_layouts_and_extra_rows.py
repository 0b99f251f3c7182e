"""Each file is made from known daily totals, and must give them back."""

import numpy as np
import pandas as pd
import pytest
from babel.dates import format_date

from perishgym import InputError
from perishgym.spreadsheets.histories import read_histories, read_history

DAYS = pd.date_range("2024-12-20", periods=40)
MILK = [3 + (7 * i) % 11 for i in range(40)]
BREAD = [20 + (5 * i) % 13 for i in range(40)]
BOTH = np.add(MILK, BREAD).tolist()
DAILY = pd.DataFrame({"date": DAYS, "units": MILK})
LONG = pd.concat([DAILY.assign(product="milk"), DAILY.assign(units=BREAD, product="bread")])
LONG = LONG.sort_values("date", kind="stable")


@pytest.fixture
def read(tmp_path):
    def write_and_read(*frames, reader=read_history, name="sales.csv", **options):
        frame, path = pd.concat(frames), tmp_path / name
        (frame.to_excel if name.endswith("xlsx") else frame.to_csv)(path, index=False)
        return reader(path, **options)

    return write_and_read


def gives(history, units):
    return history.demand.to_dict() == dict(zip(DAYS, units, strict=True))


def says(history, words):
    return words in " ".join(history.warnings)


def till(seed, columns):
    """About 15 sales a day of three items, so that many rows are equal by chance."""
    random = np.random.default_rng(seed)
    minutes = random.integers(0, 40, 600) * 1440 + random.integers(480, 720, 600)
    times = DAYS[0] + pd.to_timedelta(np.sort(minutes), "min")
    sales = {"time": times, "date": times.date, "item": random.choice(["tea", "bun", "pie"], 600)}
    return pd.DataFrame(sales).assign(qty=random.choice([1, 1, 1, 2], 600))[columns]


@pytest.mark.parametrize(
    ("language", "style"),
    [
        *[(language, "full") for language in ("fr", "pt", "de_AT", "pl", "ru", "hu")],
        *[("fr", "EEE d MMM y"), ("es", "dd-MMM-yy"), ("nl", "medium"), ("de", "EE, dd.MM.y")],
    ],
)
def test_names_of_months_and_weekdays(read, language, style):
    days = pd.date_range("2024-01-01", "2024-12-31", freq="15D")
    history = read(
        pd.DataFrame({"d": [format_date(d, style, language) for d in days], "qty": 1}), period="day"
    )
    assert history.demand[history.demand > 0].index.tolist() == days.tolist()


PARTS = {"year": DAYS.year, "month": DAYS.month, "day": DAYS.day}
DATED = {
    "parts": PARTS,
    "parts among others": {"day_of_week": DAYS.day_of_week + 1, "week": 1} | PARTS,
    "named months": {"Día": DAYS.day, "Mes": ["dic"] * 12 + ["Enero"] * 28, "Año": DAYS.year % 100},
    "prefixed parts": {f"sale_date_{part}": values * 1.0 for part, values in PARTS.items()},
    "invoices": {"Ref": [f"{391 + i}-15-1253" for i in range(40)], "when": DAYS},
    "dated invoices": {"InvoiceNo": [20240101 + i % 9 for i in range(40)], "InvoiceDate": DAYS},
    "invoices and parts": {"Beleg": [f"2024-01-{i % 9 + 1:04}" for i in range(40)]} | PARTS,
    "also in words": {"date": DAYS, "jour": [format_date(day, "full", "fr") for day in DAYS]},
    "midnight in UTC": {"date": DAYS.strftime("%Y-%m-%dT00:00:00.000Z")},
}


@pytest.mark.parametrize("layout", DATED)
def test_the_dates_are_found(read, layout):
    history = read(pd.DataFrame(DATED[layout] | {"units": MILK}))
    assert gives(history, MILK)
    assert not says(history, "--time-zone")


def test_parts_can_be_named_and_a_bad_day_is_refused(read):
    frame = pd.DataFrame(PARTS | {"units": MILK})
    assert gives(read(frame.set_axis([*"abc", "units"], axis=1), date_column="a,b,c"), MILK)
    with pytest.raises(InputError, match="row 2, has '2024-02-30'"):
        read(frame.head(1).assign(month=2, day=30), frame)


@pytest.mark.parametrize(
    ("header", "written"),
    [
        ("at", lambda utc: utc.strftime("%Y-%m-%dT%H:%M:%S.000Z")),
        ("at", lambda utc: utc.strftime("%Y-%m-%d %H:%M:%S+00")),
        ("at", lambda utc: utc.strftime("%m/%d/%Y %I:%M %p UTC")),
        ("Created (UTC)", lambda utc: utc.strftime("%d.%m.%Y %H:%M")),
        ("timestamp", lambda utc: [int(time.timestamp() * 1000) for time in utc]),
    ],
)
def test_utc_needs_the_shops_zone(read, header, written):
    local = (DAYS + pd.Timedelta(hours=11)).append(DAYS + pd.Timedelta(hours=23.5))
    utc = local.tz_localize("America/Chicago").tz_convert("UTC")
    frame = pd.DataFrame({header: written(utc), "qty": MILK + BREAD})
    assert gives(read(frame, time_zone="america/chicago"), BOTH)
    assert says(read(frame.head(40)), "--time-zone")


def test_a_trading_day_that_utc_would_cut_is_refused(read):
    times = [f"{day.date()}T{hour:02}:00Z" for day in DAYS for hour in (1, 3, 18, 21, 23)]
    frame = pd.DataFrame({"time": times, "qty": 1})
    with pytest.raises(InputError, match="--time-zone"):
        read(frame)
    with pytest.raises(InputError, match="Nearest: Europe/Berlin"):
        read(frame, time_zone="Europe/Berln")
    assert gives(read(frame, time_zone="UTC"), [5] * 40)


def wide(labels):
    table = pd.DataFrame([MILK, BREAD], columns=labels)
    return pd.DataFrame({"id": [7, 8], "product": ["milk", "bread"]}).join(table).assign(Total=999)


@pytest.mark.parametrize(
    ("labels", "options"),
    [
        (DAYS, {"name": "sales.xlsx"}),
        (range(45646, 45686), {}),  # as Excel counts days
        (DAYS.strftime("X%Y.%m.%d"), {}),
        ([f"d_{n}" for n in range(11, 51)], {"first_date": "2024-12-10"}),
        (range(40), {"first_date": "2024-12-20"}),
    ],
)
def test_wide_tables(read, labels, options):
    each = read(wide(labels), reader=read_histories, by=["product"], **options)
    assert gives(each["milk"], MILK)
    assert gives(read(wide(labels), add_up=True, **options), BOTH)
    assert gives(read(wide(labels), **each["bread"].options | options), BREAD)


def test_a_wide_table_of_months(read):
    months = pd.date_range("2020", periods=40, freq="MS")
    history = read(wide(months.strftime("%b-%y")), where={"id": 7}, period="month")
    assert history.demand.to_dict() == dict(zip(months, MILK, strict=True))


def test_a_wide_table_names_what_it_needs(read):
    frame = wide(DAYS.date).astype(object)
    with pytest.raises(InputError, match="--where 'product=milk'"):
        read(frame)
    with pytest.raises(InputError, match="day 1, as in --first-date"):
        read(wide([f"d_{n}" for n in range(1, 41)]))
    frame.iloc[:, 3], frame.iloc[:, 4] = ["", "lots"], ""
    assert read(frame, where={"id": 7}, missing="zero").demand.tolist()[:3] == [3, 0, 0]
    with pytest.raises(InputError, match="row 3 under 2024-12-21, has 'lots'"):
        read(frame, where={"id": 8})


@pytest.mark.parametrize(
    "label", ["Total", "Tagessumme", "Shop A total", "All products", "", "Z report"]
)
def test_subtotals_are_not_added_again(read, label):
    history = read(LONG, DAILY.assign(units=BOTH, product=label), add_up=True)
    assert gives(history, BOTH)
    assert says(history, "Subtotals (40 rows")


def test_subtotals_without_a_date_or_asked_for(read):
    totals = DAILY.assign(units=BOTH, product="Total")
    excel = totals.assign(date=DAYS.strftime("%Y-%m-%d Total"), product="")
    assert gives(read(LONG, excel, add_up=True), BOTH)
    assert gives(read(LONG, totals, where={"product": "total"}), BOTH)
    assert list(read(LONG, totals, reader=read_histories, by=["product"])) == ["milk", "bread"]


@pytest.mark.parametrize("label", ["Total", ""])
def test_two_levels_of_subtotals(read, label):
    shops = [
        pd.concat([LONG, DAILY.assign(units=BOTH, product=label)]).assign(shop=s) for s in "AB"
    ]
    twice = np.multiply(BOTH, 2)
    assert gives(read(*shops, DAILY.assign(units=twice, shop=label), add_up=True), twice)


@pytest.mark.parametrize("name", ["Total", "Total Greek yogurt", "All butter croissant"])
def test_a_product_may_be_called_total(read, name):
    assert gives(read(LONG.replace({"milk": name}), add_up=True), BOTH)


@pytest.mark.parametrize(
    ("column", "sale", "void"),
    [
        ("status", "Paid", "Refunded"),
        ("Art", "Verkauf", "Storno"),
        ("is_void", 0, 1),
        ("Type", "SALE", "VOID_ERROR"),
        ("Cancelled at", "", "by phone"),
    ],
)
def test_voided_rows_are_named(read, column, sale, void):
    frames = DAILY.assign(**{column: sale}), DAILY[:2].assign(units=50, **{column: void})
    assert says(read(*frames), "--voided drop")
    assert gives(read(*frames, voided="drop"), MILK)
    kept = read(*frames, voided="keep")
    assert (kept.demand.sum(), says(kept, "--voided")) == (sum(MILK) + 100, False)


def test_negative_voids_stay_netted(read):
    frames = DAILY.assign(units=BOTH, type="Sale"), DAILY.assign(type="Void").eval("units = -units")
    assert gives(read(*frames, add_up=True, voided="drop"), BREAD)


@pytest.mark.parametrize(
    ("frame", "pasted", "options"),
    [
        (DAILY, slice(39, 40), {}),
        (DAILY, slice(None), {}),
        (LONG, slice(66, 80), {"where": {"product": "milk"}}),
        (till(0, ["time", "item", "qty"]), slice(300, 320), {}),
        (till(1, ["date", "item"]), slice(None), {"count_rows": True}),
    ],
)
def test_rows_pasted_twice_are_named(read, frame, pasted, options):
    twice = pd.concat([frame, frame[pasted]])
    assert says(read(twice, **options), "--duplicates drop")
    for form in (twice, twice.sort_values(twice.columns[0], kind="stable")):
        assert read(form, duplicates="drop", **options).demand.equals(read(frame, **options).demand)


def test_a_pasted_block_is_found_to_the_row_among_equal_sales(read):
    frame = till(5, ["date", "item", "qty"])
    assert read(frame, frame[520:], duplicates="drop").demand.equals(read(frame).demand)


@pytest.mark.parametrize("columns", ["time item qty", "date item qty", "date qty"])
def test_equal_sales_are_not_taken_for_copies(read, columns):
    for frame in (till(2, columns.split()), till(3, columns.split())[::12]):
        assert read(frame, duplicates="drop").demand.sum() == frame.qty.sum()


@pytest.mark.parametrize(("always", "season"), [([1, 2], 9), ([1], 7), ([], 40)])
def test_numbered_groups_are_not_added_up_unasked(read, always, season):
    days = pd.DataFrame({"date": pd.date_range("2024", periods=120), "units": MILK * 3})
    groups = [days.assign(kind=group) for group in always or [4]]
    with pytest.raises(InputError, match="--by 'kind'"):
        read(*groups, days[-season:].assign(kind=3), column="units")


def test_a_measurement_is_not_a_group(read):
    frame = till(4, ["date", "qty"]).assign(age=np.random.default_rng(0).integers(18, 80, 600))
    assert read(frame, column="qty").demand.sum() == frame.qty.sum()
