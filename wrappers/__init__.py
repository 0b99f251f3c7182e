"""Wrappers. Each takes a Gymnasium, a Gymnasium vector or a gymnax environment."""

from perishgym.wrappers.actions import ContinuousAction, FlattenAction, OrderUpToAction
from perishgym.wrappers.five_values import FiveValueStep
from perishgym.wrappers.observations import (
    DemandForecast,
    HideAges,
    NormalizeObservation,
    ProjectedInventory,
)
from perishgym.wrappers.rewards import ExpectedReward, RecordKPIs, TeacherShaping
from perishgym.wrappers.stable_baselines import to_sb3

__all__ = [
    "ContinuousAction",
    "DemandForecast",
    "ExpectedReward",
    "FiveValueStep",
    "FlattenAction",
    "HideAges",
    "NormalizeObservation",
    "OrderUpToAction",
    "ProjectedInventory",
    "RecordKPIs",
    "TeacherShaping",
    "to_sb3",
]
