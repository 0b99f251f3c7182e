"""The agents by name, and the models that each applies to. Importing this starts no JAX."""

from collections.abc import Callable
from typing import NamedTuple

from perishgym.errors import InputError, check_name
from perishgym.families.lost_sales import LostSales
from perishgym.families.platelet import Platelet
from perishgym.families.random_lead_time import RandomLeadTime
from perishgym.families.shelf import ShelfModel
from perishgym.families.substitution import Substitution
from perishgym.models.base import Model


class Scope(NamedTuple):
    description: str
    covers: Callable[[Model], bool]


def _listable(model: Model) -> bool:
    from perishgym.evaluation.exact import listable

    return listable(model)


def _forecasts(model: Model) -> bool:
    return isinstance(model, ShelfModel | LostSales)


def _looks_ahead(model: Model) -> bool:
    return _forecasts(model) and not model.terminates


def _has_myopic(model: Model) -> bool:
    from perishgym.agents.myopic import has_direct_rule

    return _looks_ahead(model) and (has_direct_rule(model) or _listable(model))


_ANY = Scope("every model", lambda model: True)
_PERIODIC = Scope("periodic review", lambda model: not isinstance(model, RandomLeadTime))
_SINGLE = Scope(
    "one product under periodic review",
    lambda model: _PERIODIC.covers(model) and len(model.action_sizes) == 1,
)
_FORECAST = Scope("the built-in single-product families with periodic review", _forecasts)


class Agent(NamedTuple):
    kind: str  # "heuristic", "learner" or "reference"
    scope: Scope


AGENTS = {
    "optimal": Agent("reference", Scope("models that `solve` can handle", lambda model: True)),
    "random": Agent("reference", _ANY),
    "base-stock": Agent("heuristic", _ANY),
    "constant": Agent("heuristic", _PERIODIC),
    "capped-base-stock": Agent("heuristic", _SINGLE),
    "s-S": Agent("heuristic", _SINGLE),
    "waste-aware": Agent(
        "heuristic",
        Scope("perishable products", lambda model: isinstance(model, ShelfModel | Substitution)),
    ),
    "bsp-low-ew": Agent(
        "heuristic",
        Scope(
            "one perishable product, without an end of the horizon",
            lambda model: isinstance(model, ShelfModel) and not model.terminates,
        ),
    ),
    "myopic": Agent("heuristic", Scope("one product, without an end of the horizon", _has_myopic)),
    "myopic-2": Agent(
        "heuristic",
        Scope(
            "one product with listable states, without an end of the horizon",
            lambda model: _looks_ahead(model) and _listable(model),
        ),
    ),
    "generalized-base-stock": Agent(
        "heuristic", Scope("RandomLeadTime-v0", lambda model: isinstance(model, RandomLeadTime))
    ),
    "order-up-to": Agent("heuristic", _FORECAST),
    "planner": Agent("heuristic", _FORECAST),
    "projected-inventory": Agent("heuristic", _FORECAST),
    "ppo": Agent("learner", _ANY),
    "ppo-pil": Agent("learner", _ANY),
    "dcl": Agent("learner", _ANY),
    "adp": Agent(
        "learner",
        Scope("discounted Platelet-v0", lambda m: isinstance(m, Platelet) and m.discount < 1),
    ),
    "bound-greedy": Agent(
        "learner",
        Scope(
            "discounted Platelet-v0 with listable states",
            lambda m: isinstance(m, Platelet) and m.discount < 1 and _listable(m),
        ),
    ),
}


def check_agent(name: str, model: Model) -> str:
    scope = AGENTS[check_name("agent", name, AGENTS)].scope
    if not scope.covers(model):
        raise InputError(
            f"{name} does not apply to this {model.name}. It is for {scope.description}."
        )
    return name


def heuristics_for(model: Model) -> list[str]:
    return [
        n for n, agent in AGENTS.items() if agent.kind == "heuristic" and agent.scope.covers(model)
    ]
