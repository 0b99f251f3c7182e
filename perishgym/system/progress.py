"""Progress on standard error, shown only once the work has taken a while."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from perishgym.system.interrupts import remembering_interrupts

_QUIET_SECONDS = 1.0
_LOG_SECONDS = 5.0

Advance = Callable[[float, str], None]


@contextmanager
def show_progress(title: str, enabled: bool = True) -> Iterator[Advance]:
    """Yield `advance(share done, note)`, which is also where a dropped Ctrl-C stops the work."""
    with remembering_interrupts() as stop_if_pressed, _display(title, enabled) as show:

        def advance(share: float, note: str) -> None:
            stop_if_pressed()
            show(share, note)

        yield advance


@contextmanager
def _display(title: str, enabled: bool) -> Iterator[Advance]:
    """A bar on a terminal, and plain lines in a log."""
    console = Console(file=sys.stderr)
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.fields[note]}", markup=False),
    )
    bar = Progress(*columns, console=console, transient=True, redirect_stdout=False)
    task = bar.add_task(title, total=1.0, note="")
    due = time.monotonic() + _QUIET_SECONDS

    def advance(share: float, note: str) -> None:
        nonlocal due
        if not enabled or time.monotonic() < due:
            return
        if console.is_terminal:
            bar.update(task, completed=share, note=note)
            bar.start()
        else:
            print(f"{title}: {share:.0%} {note}", file=sys.stderr, flush=True)
            due = time.monotonic() + _LOG_SECONDS

    try:
        yield advance
    finally:
        if bar.live.is_started:
            bar.stop()
