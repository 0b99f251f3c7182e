"""What planning found. The reports are written from this."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import pandas as pd

from perishgym.planning.advice import Advice, advice_for
from perishgym.planning.backtest import Score
from perishgym.planning.fitting.api import Fit
from perishgym.planning.policies.routine import Routine
from perishgym.planning.selection import Choice
from perishgym.planning.terms import Terms

if TYPE_CHECKING:
    from perishgym.policy import Policy


@dataclass(frozen=True)
class Outcome:
    """The data of a `Plan`, which describes them."""

    policy: "Policy | None"
    pack_size: float
    backtest: list[Score]
    warnings: list[str]
    terms: Terms = field(repr=False)
    fit: Fit = field(repr=False)
    replays: dict[str, pd.DataFrame] = field(repr=False)
    comparison: list[Score] = field(repr=False)
    choice: Choice = field(repr=False)
    model_policies: "dict[str, Policy]" = field(repr=False, default_factory=dict)

    @property
    def routine(self) -> Routine:
        """What `plan.json` holds."""
        return self.choice.orderer.routine

    @property
    def recommended(self) -> str:
        """The name of the policy to order by: one of those in `comparison`."""
        return self.routine.policy

    @cached_property
    def advice(self) -> Advice:
        """The next order, if the shelf is as the backtest left it."""
        return advice_for(self.choice.orderer, self.choice.last_state)
