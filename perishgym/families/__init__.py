"""The bundled families. Importing a family's module registers it."""

from perishgym.families import (  # noqa: F401
    lead_time,
    lost_sales,
    mixed_issuing,
    pharma,
    platelet,
    random_lead_time,
    substitution,
    yield_loss,
)
