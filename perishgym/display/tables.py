"""One table, written for a terminal, a spreadsheet, Markdown or LaTeX. Users' text stays text."""

import csv
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass

from rich import box
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

_RULE_UNDER_HEADER = box.Box("    \n" * 2 + " -- \n" + "    \n" * 5, ascii=True)
_NUMBER = re.compile(r"[-+]?[\d,.]+(e[-+]?\d+)?%?( ± [\d.e-]+| to [\d.-]+%| \(.*%\))?")
_LATEX = {c: "\\" + c for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "±": r"$\pm$",
}

MODEL_USES = {"none": "no", "structure": "all but demand", "unknown": "not known", "full": "yes"}
"""The answer to "did it use the model?" for each use, from the least to the most."""


def one_line(text: str) -> str:
    """`text` with a space in place of each line break or other unprintable character."""
    return "".join(c if c.isprintable() else " " for c in text)


def value_text(value: float | None, interval: Sequence[float] | None = None) -> str:
    """A value, followed by "±" and half the width of any `interval`. Empty for None."""
    if value is None:
        return ""
    digits = 4 if abs(value) < 100 else 3 if abs(value) < 10_000 else 1
    half = f" ± {(interval[1] - interval[0]) / 2:.{digits}f}" if interval else ""
    return f"{value:.{digits}f}{half}"


def amount_text(amount: float) -> str:
    """With two decimals, or as many as show three digits of a fraction."""
    return f"{amount:z.2f}" if abs(amount) >= 1 or abs(amount) < 1e-9 else f"{amount:.3g}"


def percent_text(percent: float | None, digits: int = 2) -> str:
    """Such as "1.25%", with `digits` decimals. Empty for None."""
    return "" if percent is None else f"{percent:z.{digits}f}%"


def gap_text(percent: float | None, interval: Sequence[float] | None) -> str:
    """Such as "1.25% (1.10 to 1.40%)", or without an `interval` the gap alone."""
    return percent_text(percent) + (f" ({range_text(interval)})" if interval else "")


def range_text(percents: Sequence[float]) -> str:
    """Two percentages, such as "1.10 to 1.40%"; or one, if they read the same."""
    low, high = map(percent_text, percents)
    return low if low == high else f"{low[:-1]} to {high}"


@dataclass(frozen=True)
class Table:
    """The names of the columns, and `rows` with one cell for each. None is an empty cell."""

    header: Sequence[str]
    rows: Sequence[Sequence[object]]

    def without_empty_columns(self) -> "Table":
        """The table without the columns in which every cell is the empty string."""
        kept = [i for i in range(len(self.header)) if any(row[i] != "" for row in self.rows)]
        rows = [[row[i] for i in kept] for row in self.rows]
        return Table([self.header[i] for i in kept], rows) if rows else self

    def _texts(self) -> list[list[str]]:
        rows = [self.header, *self.rows]
        return [["" if cell is None else one_line(str(cell)) for cell in row] for row in rows]

    def _numeric(self) -> list[bool]:
        cells = self._texts()[1:]
        columns = range(len(self.header))
        return [all(not row[i] or _NUMBER.fullmatch(row[i]) for row in cells) for i in columns]

    def text(self) -> str:
        """Aligned columns, for a terminal."""
        (header, *rows), table = self._texts(), RichTable(box=_RULE_UNDER_HEADER, show_edge=False)
        for name, numeric in zip(header, self._numeric(), strict=True):
            table.add_column(Text(name), justify="right" if numeric else "left")
        for row in rows:
            table.add_row(*map(Text, row))
        output = io.StringIO()
        Console(file=output, width=400, color_system=None).print(table)
        return "\n".join(line.rstrip() for line in output.getvalue().splitlines())

    def csv(self) -> str:
        """CSV, with an apostrophe before any text that a spreadsheet would run as a formula."""

        def inert(cell: object) -> object:
            if not isinstance(cell, str):
                return cell
            return "'" * one_line(cell).lstrip().startswith(tuple("=+-@")) + one_line(cell)

        output = io.StringIO()
        rows = (map(inert, row) for row in [self.header, *self.rows])
        csv.writer(output, lineterminator="\n").writerows(rows)
        return output.getvalue()

    def markdown(self) -> str:
        """A Markdown table, with the markup in its cells escaped."""

        def plain(cell: str) -> str:
            cell = cell.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
            return re.sub(r"([\\`*\[\]|~$]|\b_|_\b|:(?=//))", r"\\\1", cell)

        header, *rows = ([plain(cell) for cell in row] for row in self._texts())
        rule = ["--:" if numeric else "---" for numeric in self._numeric()]
        return "".join(f"| {' | '.join(row)} |\n" for row in [header, rule, *rows])

    def latex(self) -> str:
        """A LaTeX `tabular`, with the special characters in its cells escaped."""
        escape = str.maketrans(_LATEX)
        header, *rows = (
            " & ".join(c.translate(escape) for c in row) + r" \\" for row in self._texts()
        )
        columns = "".join("r" if numeric else "l" for numeric in self._numeric())
        lines = [rf"\begin{{tabular}}{{{columns}}}", r"\hline", header, r"\hline", *rows, r"\hline"]
        return "\n".join([*lines, r"\end{tabular}", ""])
