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


def grouped(rows: list[dict[str, Any]], key: str) -> list[tuple[str, str]]:
    """Each of the series' "alerts" or "warnings" once, after the series that it is about."""
    planned, about = [row for row in rows if not row["problem"]], dict[str, list[str]]()
    for row in planned:
        for message in row[key]:
            if key == "alerts" or message not in row["alerts"]:
                about.setdefault(message, []).append(row["series"])
    return [
        ("All series" if len(names) == len(planned) > 1 else "; ".join(names), message)
        for message, names in sorted(about.items(), key=lambda entry: len(entry[1]))
    ]


def summary_page(rows: list[dict[str, Any]], period: str) -> str:
    planned = [row for row in rows if not row["problem"]]
    return render_page(
        "summary.html",
        "perishgym.planning.reports",
        table=overview(rows),
        links=[quote(f"{row['folder']}/report.html") for row in planned],
        failed=[row for row in rows if row["problem"]],
        totals=[
            sum(row[key] for row in planned) for key in ("cost", "smoothing_cost", "rival_cost")
        ],
        alerts=grouped(rows, "alerts"),
        notes=grouped(rows, "warnings"),
        period=period,
    )
