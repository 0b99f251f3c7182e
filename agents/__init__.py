"""Baselines: tuned heuristics, reinforcement learning, and learners that use the model."""

from typing import TYPE_CHECKING

from perishgym.system.lazy import lazy_names

if TYPE_CHECKING:
    from perishgym.agents.loading import load
    from perishgym.agents.model_based.relaxation import relaxation_bound
    from perishgym.agents.rl.ppo import train_ppo_seeds
    from perishgym.agents.training import train

__all__ = ["load", "relaxation_bound", "train", "train_ppo_seeds"]

__getattr__ = lazy_names(
    load="agents.loading",
    relaxation_bound="agents.model_based.relaxation",
    train="agents.training",
    train_ppo_seeds="agents.rl.ppo",
)
