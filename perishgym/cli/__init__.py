"""The command line. Each command imports what it needs when it runs, so that help is quick."""

import io
import os
import signal
import sys
from importlib import import_module

from perishgym.cli.shared import app
from perishgym.display.tables import one_line
from perishgym.errors import ConvergenceError, InputError
from perishgym.system.interrupts import remembering_interrupts

# In the order of the help.
for _commands in (
    "list_",
    "solve",
    "train_evaluate",
    "benchmark",
    "leaderboard",
    "fit_plan_order",
    "plot",
):
    import_module(f"perishgym.cli.{_commands}")


def main(arguments: list[str] | None = None) -> None:
    words = list(sys.argv[1:] if arguments is None else arguments)
    if words[:2] in (["leaderboard", "build"], ["leaderboard", "verify"]):
        words[:2] = [" ".join(words[:2])]  # `leaderboard` itself takes an argument
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a terminal may lack a character of a name
    try:
        with remembering_interrupts():
            app(words, prog_name="perishgym")
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (InputError, ConvergenceError, OSError) as error:
        print(f"Error: {one_line(str(error))}", file=sys.stderr)
        sys.exit(1 if isinstance(error, ConvergenceError) else 2)
