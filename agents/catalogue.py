"""The agents by name, and the models that each applies to. Importing this starts no JAX."""

from collections.abc import Callable
from typing import NamedTuple

from perishgym.errors import InputError, check_name
from perishgym.models.base import Model


class Scope(NamedTuple):
    description: str
    covers: Callable[[Model], bool]


def _listable(model: Model) -> bool:
    from perishgym.evaluation.exact import listable

    return listable(model)


def _periodic(model: Model) -> bool:
    return not model.continuous_time


def _single(model: Model) -> bool:
    return _periodic(model) and len(model.action_sizes) == 1


def _forecasts(model: Model) -> bool:
    return _single(model) and model.knows_demand


def _perishes(model: Model) -> bool:
    return _periodic(model) and model.perishable and model.knows_demand


def _ages_at_random(model: Model) -> bool:
    return hasattr(model, "deliver") and model.discount < 1


def _looks_ahead(model: Model) -> bool:
    return _forecasts(model) and not model.terminates


def _has_myopic(model: Model) -> bool:
    from perishgym.agents.myopic import has_direct_rule

    return _looks_ahead(model) and (has_direct_rule(model) or _listable(model))


def _is_concave(model: Model) -> bool:
    return _forecasts(model) and not (model.has_clock or model.perishable or model.fixed_cost)


_ANY = Scope("every model", lambda model: True)
_PERIODIC = Scope("periodic review", _periodic)
_SINGLE = Scope("one product under periodic review", _single)
_FORECAST = Scope("one product with a known demand, under periodic review", _forecasts)


class Agent(NamedTuple):
    kind: str  # "heuristic", "learner" or "reference"
    scope: Scope
    needs_ages: bool = True
    on_a_budget: str | None = None
    """What a learner that can do with sampled steps still reads of the model."""


AGENTS = {
    "optimal": Agent("reference", Scope("models that `solve` can handle", lambda model: True)),
    "random": Agent("reference", _ANY, needs_ages=False, on_a_budget="none"),
    "base-stock": Agent("heuristic", _ANY, needs_ages=False),
    "constant": Agent("heuristic", _PERIODIC, needs_ages=False),
    "capped-base-stock": Agent("heuristic", _SINGLE, needs_ages=False),
    "s-S": Agent("heuristic", _SINGLE, needs_ages=False),
    "waste-aware": Agent("heuristic", Scope("perishable products with a known demand", _perishes)),
    "bsp-low-ew": Agent(
        "heuristic",
        Scope(
            "one perishable product, without an end of the horizon",
            lambda model: _perishes(model) and _looks_ahead(model),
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
        "heuristic", Scope("continuous time", lambda model: model.continuous_time)
    ),
    "order-up-to": Agent("heuristic", _FORECAST, needs_ages=False),
    "planner": Agent("heuristic", _FORECAST),
    "projected-inventory": Agent("heuristic", _FORECAST),
    "ppo": Agent("learner", _ANY, needs_ages=False, on_a_budget="none"),
    "ppo-pil": Agent("learner", _ANY),
    "ppo-recurrent": Agent("learner", _ANY, needs_ages=False, on_a_budget="none"),
    "dqn": Agent("learner", _ANY, needs_ages=False, on_a_budget="none"),
    "fit-and-solve": Agent(
        "learner",
        Scope("the bundled families, with listable states", lambda m: m.built_in and _listable(m)),
        on_a_budget="structure",
    ),
    "dcl": Agent("learner", _ANY),
    "marginal": Agent(
        "learner", Scope("one durable product, without a clock or a fixed cost", _is_concave)
    ),
    "adp": Agent("learner", Scope("discounted Platelet-v0", _ages_at_random)),
    "bound-greedy": Agent(
        "learner",
        Scope(
            "discounted Platelet-v0, unchanged, with listable states",
            lambda m: _ages_at_random(m) and m.built_in and _listable(m),  # it uses the backup
        ),
    ),
}


def check_agent(name: str, model: Model, hides_ages: bool = False) -> str:
    scope = AGENTS[check_name("agent", name, AGENTS)].scope
    if not scope.covers(model):
        raise InputError(
            f"{name} does not apply to this {model.name}. It is for {scope.description}."
        )
    if hides_ages and AGENTS[name].needs_ages:
        blind = ", ".join(name for name, agent in AGENTS.items() if not agent.needs_ages)
        raise InputError(f"{name} needs the ages of the stock. These do without: {blind}.")
    return name


def heuristics_for(model: Model) -> list[str]:
    return [
        n for n, agent in AGENTS.items() if agent.kind == "heuristic" and agent.scope.covers(model)
    ]
