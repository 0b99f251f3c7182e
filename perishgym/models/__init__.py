"""The models. Importing a family's module registers it."""

from perishgym.models import (  # noqa: F401
    lead_time,
    lost_sales,
    mixed_issuing,
    pharma,
    platelet,
    random_lead_time,
    substitution,
    yield_loss,
)
from perishgym.models.base import Model
from perishgym.models.registry import register

__all__ = ["Model", "register"]
