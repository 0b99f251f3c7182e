"""`load`: a policy or a solution from its file, of any format version."""

from typing import Any

import numpy as np

from perishgym.agents.heuristics.references import RandomPolicy, at_random
from perishgym.agents.registry import AGENTS
from perishgym.errors import InputError
from perishgym.models import ages, fields
from perishgym.models.base import Model
from perishgym.models.model_file import rebuild
from perishgym.models.state_space import StateSpace
from perishgym.policy import (
    POLICY_VERSION,
    Policy,
    RecurrentPolicy,
    RecurrentRule,
    Weights,
    named_rule,
    table,
)
from perishgym.solvers.solution import saved_solution
from perishgym.system.storage import PathLike, read_archive


def _renumbered(model: Model, weights: Weights) -> None:
    """Version 1 held all entries, counted from their lows, to `max_position`."""
    if type(model).listing is Model.listing:
        new = model.listing()
        old = StateSpace(new.caps, model.max_position, new.lows)
        if old != new and weights["actions"].shape[1] == old.size:
            weights["actions"] = weights["actions"][:, old.rank(np, new.vectors())]


def _from_version_1(model: Model, header: dict[str, Any], weights: Weights) -> None:
    """It kept a rule's settings among the weights, as marker keys and as lengths of arrays."""
    markers = "ages_hidden", "projected", "condensed", "no_forecast"
    hidden, projected, condensed, blind = (weights.pop(key, None) is not None for key in markers)
    settings: dict[str, Any] = {}
    if "centre" in weights:
        settings = {"hides_ages": hidden, "projected": projected, "condensed": condensed}
        settings["forecast"] = not blind
    lengths = {"first_memory": "memory_size", "basis": "basis", "scenarios": "scenarios"}
    settings |= {name: len(weights.pop(key)) for key, name in lengths.items() if key in weights}
    header |= {"hides_ages": hidden, "rule_settings": settings}
    if header["rule"] == "table":
        _renumbered(model, weights)


def _policy(header: dict[str, Any], weights: Weights) -> Policy:
    model, agent = rebuild(header["env"], header["parameters"]), header["agent"]
    if header["format_version"] == 1:
        _from_version_1(model, header, weights)
    if agent in AGENTS:
        _ = AGENTS[agent].trainer  # importing it registers its rule
    rule = named_rule(header["rule"], header["rule_settings"])
    while rule is table and model.listing().size < weights["actions"].shape[1]:
        model = model.widened() or fields.refuse("the table", "of the model's size", "larger")
    if rule is table and weights["actions"].shape != (model.periods, model.listing().size):
        raise ValueError("its table does not fit its model")
    kind = RecurrentPolicy if isinstance(rule, RecurrentRule) else Policy
    about = header["agent_parameters"], header["notes"], bool(header["hides_ages"])
    return (RandomPolicy if rule is at_random else kind)(agent, model, rule, weights, *about)


def _try_out(policy: Policy) -> None:
    """Fails if its arrays are amiss."""
    start = policy.model.starts()[0]
    shown = np.array([ages.without_ages(policy.model, start) if policy.hides_ages else start])
    if isinstance(policy, RecurrentPolicy):
        policy.step(policy.initial(1), shown)
    else:
        type(policy)(**vars(policy))(shown)  # a copy, so that a random policy loses no draw


def load(path: PathLike) -> Any:
    """Read what `Policy.save` or `Solution.save` wrote. Nothing is unpickled.

    Args:
        path: the `.npz` file. If it is for a model of your own, register that model first.

    Returns:
        A `Policy`; or, for the file of a solution, a `Solution`, which is callable too.
    """
    header, weights = read_archive(path, POLICY_VERSION)
    try:
        policy = _policy(header, weights)
        loaded = saved_solution(policy) if "solution" in policy.notes else policy
        _try_out(policy)
    except (KeyError, TypeError, IndexError, ValueError) as error:
        raise InputError(f"{path} is not a policy that can be loaded: {error}") from None
    return loaded
