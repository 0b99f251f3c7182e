"""The dictionaries that `lookup` and `benchmark` return, and that their JSON holds.

A gap is how far a value lies below a reference value, in percent of that reference. The keys are
public, and so is their order in JSON.
"""

from typing import NotRequired, TypedDict

from perishgym.evaluation.reference.stored import Figures, Score


class AgentLine(Figures):
    """One agent on one instance: its stored entry, or with several seeds the median one."""

    name: str
    hash: str
    values_by_seed: NotRequired[list[float]]
    gap_percent: NotRequired[float | None]  # to the best known value; the optimum's line has none
    gap_range_percent: NotRequired[tuple[float, float] | None]  # to that value, and to the bound
    command: NotRequired[str]  # computes the value again


class PublishedFigure(TypedDict):
    """A number that a paper gives for one agent on one instance."""

    agent: str
    measure: str  # "value", or "protocol_return" for Farrington's protocol
    value: float
    source: str
    decimals: int


class InstanceRow(TypedDict):
    """One instance of the leaderboard."""

    env: str
    instance: str
    optimal: float | None
    best_known: float | None
    bound: float | None  # on the optimal value, from above
    bound_method: str | None
    gaps_to: str  # "optimum" or "best known"
    solution: AgentLine | None  # the optimal policy
    agents: list[AgentLine]  # the others, best first
    published: list[PublishedFigure]


class Rank(TypedDict):
    """The place `rank`, counted from 1, among `ranked` agents."""

    rank: int
    ranked: int


class Standing(Rank):
    """A value on one instance, with its gap and its place."""

    value: float
    gap_percent: float


class SeedResult(Score):
    """The policy that one seed of a benchmarked agent gave, scored on one instance."""

    gap_percent: float
    kpis: dict[str, float]
    policy: str | None  # its table of actions, packed; None if it has none
    seed: NotRequired[int]  # version 1 has neither this key nor the next
    model_use: NotRequired[str]
    steps_used: NotRequired[int]


class InstanceKeys(TypedDict):
    """What an `InstanceResult` has beside a score. It is ranked when the whole suite is done."""

    env: str
    instance: str
    hash: str
    rank: NotRequired[int]
    ranked: NotRequired[int]
    seeds: NotRequired[list[SeedResult]]


class InstanceResult(InstanceKeys, SeedResult):
    """A benchmarked agent on one instance. With several seeds it holds their mean, and each of
    them under `seeds`."""


def by_seed(result: InstanceResult) -> list[SeedResult]:
    """The result of each seed. With one seed, that is `result` itself."""
    return list(result.get("seeds", [result]))
