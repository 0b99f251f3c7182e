"""What `solve` returns."""

from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from perishgym.errors import InputError
from perishgym.policy import Policy
from perishgym.solvers.values import OptimalValues
from perishgym.system.storage import PathLike

_VALUES = "optimal_"  # in a file, the arrays of `OptimalValues` start with this


@dataclass(frozen=True)
class Solution:
    """The result of `solve`. Calling it calls its policy.

    Attributes:
        value: the optimal value from the start, as the midpoint of its bounds.
        lower: a proven lower bound on it.
        upper: a proven upper bound on it.
        states: the number of states, over all periods of the clock.
        iterations: the sweeps of value iteration that it took.
        seconds: the time that it took.
        policy: an optimal policy. Where actions tie, it takes the first.
    """

    value: float
    lower: float
    upper: float
    states: int
    iterations: int
    seconds: float
    policy: Policy = field(repr=False)
    _values: OptimalValues | None = field(default=None, repr=False, compare=False)

    def summary(self) -> dict[str, Any]:
        """The attributes by name, but for the policy."""
        return {each.name: getattr(self, each.name) for each in fields(self) if each.repr}

    def values(self, observations: ArrayLike) -> NDArray[np.float64]:
        """V*: the optimal value from each state.

        With the average reward these are relative values: the total reward by which starting
        there beats starting from the environment's own start.

        Args:
            observations: `[batch, entry]` unwrapped observations, or a single one.

        Returns:
            `[batch]` values, or one number.
        """
        return self.optimal_values.of_states(observations)

    def action_values(self, observations: ArrayLike) -> NDArray[np.float64]:
        """Q*: the value of each action, if the optimal policy follows it.

        The largest in each row is V*. An action that a limit cuts has the value of the cut one.

        Args:
            observations: `[batch, entry]` unwrapped observations, or a single one.

        Returns:
            `[batch, action]` values, or one row. Several decisions are numbered row-major, so
            `.reshape(-1, *env.action_space.nvec)` gives an axis for each.
        """
        return self.optimal_values.of_actions(observations)

    @property
    def optimal_values(self) -> OptimalValues:
        """The tables behind `values` and `action_values`."""
        if self._values is None:
            raise InputError(
                "This solution was saved without its values. Solve again, and keep them with "
                "solution.save(path, values=True)."
            )
        return self._values

    def save(self, path: PathLike, *, values: bool = False) -> None:
        """Write one `.npz`, which `perishgym.load` reads.

        Args:
            path: the file to write.
            values: also keep `values` and `action_values`, at 8 bytes a state.
        """
        arrays = self.optimal_values.arrays() if values else {}
        weights = self.policy.weights | {_VALUES + name: array for name, array in arrays.items()}
        notes = self.policy.notes | {"solution": self.summary()}
        replace(self.policy, weights=weights, notes=notes).save(path)

    def __call__(self, observation: ArrayLike) -> Any:
        return self.policy(observation)


def saved_solution(policy: Policy) -> Solution:
    """The solution that a file held, from the policy that was read from it."""
    names = [name for name in policy.weights if name.startswith(_VALUES)]
    arrays = {name.removeprefix(_VALUES): np.asarray(policy.weights.pop(name)) for name in names}
    values = OptimalValues.from_arrays(policy.model, **arrays) if arrays else None
    return Solution(**policy.notes["solution"], policy=policy, _values=values)
