"""From a demand history to a fitted model and a tested ordering policy."""

from typing import TYPE_CHECKING

from perishgym.system.lazy import lazy_names

if TYPE_CHECKING:
    from perishgym.planning.advice import advise
    from perishgym.planning.fitting.api import fit, load_env
    from perishgym.planning.plans import plan
    from perishgym.spreadsheets.histories import read_history

__all__ = ["advise", "fit", "load_env", "plan", "read_history"]

__getattr__ = lazy_names(
    advise="planning.advice",
    fit="planning.fitting.api",
    load_env="planning.fitting.api",
    plan="planning.plans",
    read_history="spreadsheets.histories",
)
