"""Baselines: tuned heuristics, PPO, Deep Controlled Learning and the platelet ADP."""

from typing import TYPE_CHECKING

from perishgym.system.lazy import lazy_names

if TYPE_CHECKING:
    from perishgym.agents.ppo import train_ppo_seeds
    from perishgym.agents.relaxation import relaxation_bound
    from perishgym.agents.training import load, train

__all__ = ["load", "relaxation_bound", "train", "train_ppo_seeds"]

__getattr__ = lazy_names(
    load="agents.training",
    relaxation_bound="agents.relaxation",
    train="agents.training",
    train_ppo_seeds="agents.ppo",
)
