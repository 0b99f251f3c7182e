"""Baselines: tuned heuristics, PPO, Deep Controlled Learning and the platelet ADP."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from perishgym.agents.ppo import train_ppo_seeds
    from perishgym.agents.relaxation import relaxation_bound
    from perishgym.agents.training import load, train

# Imported on first use, so that listing the agents does not start JAX.
_HOMES = {
    "load": "training",
    "relaxation_bound": "relaxation",
    "train": "training",
    "train_ppo_seeds": "ppo",
}

__all__ = ["load", "relaxation_bound", "train", "train_ppo_seeds"]


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"perishgym.agents.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'perishgym.agents' has no attribute {name!r}")
