"""The command line. Each command imports what it needs when it runs, so that help is quick."""

import io
import os
import signal
import sys
import warnings
from importlib import import_module
from pathlib import Path

from perishgym.cli.shared import app
from perishgym.display.tables import one_line
from perishgym.errors import ConvergenceError, InputError
from perishgym.system.interrupts import remembering_interrupts

_CACHE_BYTES = 100_000_000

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


def _keep_compiled_code() -> None:
    """JAX reads these when it is imported. The user's own settings stand."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    except RuntimeError:  # there is no home
        return
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder / "perishgym" / "compiled")
        os.environ.setdefault("JAX_COMPILATION_CACHE_MAX_SIZE", str(_CACHE_BYTES))
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
        # A cache that is full, damaged or read-only costs nothing but time.
        warnings.filterwarnings("ignore", "Error .* persistent compilation cache")


def main(arguments: list[str] | None = None) -> None:
    if arguments is None:  # the process is this command's own
        _keep_compiled_code()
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
