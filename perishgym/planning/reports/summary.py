"""The plans of many series, as a table and as one page."""

from typing import Any
from urllib.parse import quote

from perishgym.display.pages import render_page
from perishgym.display.tables import Table, amount_text, percent_text
from perishgym.planning.advice import units_text


def overview(rows: list[dict[str, Any]]) -> Table:
    header = [
        "series",
        "date",
        "forecast",
        "order",
        "with no stock",
        "cost",
        "smoothing's",
        "demand met",
        "wasted",
    ]
    lines = [
        [
            *(
                row["series"],
                row["date"],
                units_text(row["forecast"]),
                row["order"],
                row["order_without_stock"],
            ),
            *(amount_text(row[key]) for key in ("cost", "smoothing_cost")),
            *(percent_text(100 * row[key], 1) for key in ("service_level", "waste")),
        ]
        for row in rows
        if not row["problem"]
    ]
    return Table(header, lines)


def summary_page(rows: list[dict[str, Any]], period: str) -> str:
    planned = [row for row in rows if not row["problem"]]
    return render_page(
        "summary.html",
        table=overview(rows),
        links=[quote(f"{row['folder']}/report.html") for row in planned],
        failed=[row for row in rows if row["problem"]],
        totals=[sum(row[key] for row in planned) for key in ("cost", "smoothing_cost")],
        period=period,
    )
