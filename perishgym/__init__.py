"""Perishable inventory control: fast environments, exact optima and strong baselines."""

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from perishgym.errors import ConvergenceError, InputError, NotSolvableError
from perishgym.models import Model, register

__version__ = "0.1.0"

# In a checkout, `agents/` and `wrappers/` lie beside this package; in a wheel, inside it.
if not (Path(__file__).parent / "agents").is_dir():
    __path__.append(str(Path(__file__).parent.parent))

if TYPE_CHECKING:
    from perishgym.agents import load, train
    from perishgym.benchmarking import benchmark
    from perishgym.envs.gymnax_env import make
    from perishgym.envs.parallel import parallel_env
    from perishgym.evaluation import Report, evaluate, simulate
    from perishgym.solvers import Solution, solve

# Imported on first use: JAX, gymnax and Flax take seconds, and `gymnasium.make` needs none.
_HOMES = {
    "Report": "evaluation",
    "Solution": "solvers",
    "benchmark": "benchmarking",
    "evaluate": "evaluation",
    "load": "agents",
    "make": "envs.gymnax_env",
    "parallel_env": "envs.parallel",
    "simulate": "evaluation",
    "solve": "solvers",
    "train": "agents",
}

__all__ = [
    "ConvergenceError",
    "InputError",
    "Model",
    "NotSolvableError",
    "Report",
    "Solution",
    "benchmark",
    "evaluate",
    "load",
    "make",
    "parallel_env",
    "register",
    "simulate",
    "solve",
    "train",
]


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"perishgym.{_HOMES[name]}"), name)
    if name in ("agents", "leaderboard", "planning", "wrappers"):
        return import_module(f"perishgym.{name}")
    raise AttributeError(f"module 'perishgym' has no attribute {name!r}")
