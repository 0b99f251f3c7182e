"""`train` and `load`: one way in for every agent."""

from importlib import import_module
from typing import Any

import jax
import numpy as np

from perishgym.agents.catalogue import AGENTS, check_agent
from perishgym.agents.heuristics import HEURISTICS
from perishgym.agents.myopic import myopic
from perishgym.envs.interface import to_orders
from perishgym.envs.unwrapping import Unwrapped, unwrap
from perishgym.errors import InputError, check_keywords
from perishgym.evaluation.reference.optima import remember_optimum
from perishgym.models import ages, fields
from perishgym.models.arrays import Array, State
from perishgym.models.base import Model
from perishgym.models.model_file import rebuild
from perishgym.policy import MEMORY, RULES, Policy, RecurrentPolicy, Weights, rule, table
from perishgym.solvers import Solution, solve
from perishgym.system.storage import PathLike, read_archive

# Flax and Optax take a while to import, so a learner's module loads when it is needed.
_LEARNERS = {
    "ppo": "ppo",
    "ppo-pil": "ppo",
    "ppo-recurrent": "ppo_recurrent",
    "dqn": "dqn",
    "fit-and-solve": "fit_and_solve",
    "dcl": "dcl",
    "marginal": "marginal",
    "adp": "adp",
    "bound-greedy": "relaxation",
}


@rule
def at_random(model: Model, weights: Weights, state: State) -> Array:
    raise NotImplementedError("RandomPolicy draws on the host; this rule only names it in files.")


class RandomPolicy(Policy):
    """Every order is equally likely."""

    def __call__(self, observation: Any) -> Any:
        if isinstance(observation, jax.core.Tracer):
            raise InputError("The random policy draws with NumPy, so it cannot be compiled.")
        if not hasattr(self, "_generator"):
            self._generator = np.random.default_rng(self.parameters["seed"])
        actions = self._generator.integers(self.model.num_actions, size=np.shape(observation)[:-1])
        return to_orders(np, self.model, actions)


def _trainable(env: Any, may_hide: bool) -> Unwrapped:
    unwrapped = unwrap(env)
    if (
        len(unwrapped.wrappers) > (may_hide and unwrapped.hides_ages)
        or unwrapped.sb3_wrappers
        or getattr(unwrapped.core, "history", None) is not None
    ):
        raise InputError(
            "The bundled agents train on the model itself, and would ignore a wrapper or a "
            "replayed history. Pass the plain environment."
        )
    return unwrapped


def trainable_model(env: Any) -> Model:
    return _trainable(env, may_hide=False).read_model()


def check_options(options: Any) -> dict[str, Any]:
    """Options from a file or a command line, made fit to pass to `train`."""
    if not isinstance(options, dict):
        raise InputError(f"An agent's options must be names with values, not {options!r}.")
    if reserved := options.keys() & {"env", "agent", "seed", "progress", "model", "name"}:
        raise InputError(f"{reserved.pop()} is not an option of an agent.")
    return options


def model_use(agent: str, options: dict[str, Any]) -> str:
    """What training reads of the model: "none", its "structure" but not demand, or the "full"."""
    least = AGENTS[agent].on_a_budget
    if least == "none" and agent != "random":
        sampled = options.get("model_free", agent == "dqn") and not options.get("teacher")
        return least if sampled else "full"
    return least or "full"


def train(env: Any, agent: str, *, seed: int = 0, progress: bool = True, **options: Any) -> Policy:
    """Tune, train or solve for the agent called `agent`, and return its policy.

    `options` are a learner's settings, or a heuristic's parameters, which are then not tuned.
    Under `wrappers.HideAges` the policy sees no ages. On an environment with a budget, a learner
    that can do without the model takes the steps that are left.
    """
    unwrapped, seed = _trainable(env, may_hide=True), fields.SEED("seed", seed)
    model, budget, hidden = unwrapped.model, unwrapped.budget, unwrapped.hides_ages
    entry = AGENTS[check_agent(agent, model, hidden)]
    if hidden and entry.kind == "learner":
        options = options | {"hide_ages": True}
    if spends := budget and entry.kind == "learner" and entry.on_a_budget:
        free = {"model_free": True} if entry.on_a_budget == "none" else {}
        options = {"steps": unwrapped.core.steps_left} | free | options
    policy = _fit(model, agent, seed, progress, options)
    if hidden:
        policy.weights[ages.HIDDEN] = np.ones(())
    if budget:
        budget.note_model_use(model_use(agent, options))
        budget.spend(policy.notes["steps_used"] if spends else 0)
    return policy


def _fit(model: Model, agent: str, seed: int, progress: bool, options: dict[str, Any]) -> Policy:
    if agent in HEURISTICS:
        return HEURISTICS[agent](agent, model, seed, progress, **options)
    if agent in _LEARNERS:
        learner = import_module(f"perishgym.agents.{_LEARNERS[agent]}")
        policy: Policy = learner.fit(agent, model, seed, progress, **options)
        return policy
    check_keywords(agent, options, [])
    if agent == "random":
        return RandomPolicy(agent, model, at_random, {}, {"seed": seed})
    if agent == "optimal":
        solution = solve(model, progress=progress)
        remember_optimum(model, solution.value)
        solution.policy.notes["solution"] = solution.summary()
        return solution.policy
    return myopic(agent, model, seed, progress)


def load(path: PathLike) -> Any:
    """Read a saved policy. The file of a solution gives a `Solution`, which is callable too."""
    header, weights = read_archive(path)
    try:
        model, agent = rebuild(header["env"], header["parameters"]), header["agent"]
        if agent in _LEARNERS:
            import_module(f"perishgym.agents.{_LEARNERS[agent]}")
        chosen = RULES[header["rule"]]
        while chosen is table and model.listing().size < weights["actions"].shape[1]:
            model = model.widened() or fields.refuse("the table", "of the model's size", "larger")
        kind = (
            RandomPolicy
            if chosen is at_random
            else RecurrentPolicy
            if MEMORY in weights
            else Policy
        )
        policy = kind(agent, model, chosen, weights, header["agent_parameters"], header["notes"])
        if chosen is table and weights["actions"].shape != (model.periods, model.listing().size):
            raise ValueError("its table does not fit its model")
        start = model.starts()[0]
        shown = np.array([ages.without_ages(model, start) if policy.hides_ages else start])
        # It fails here, with the file's name, if arrays are amiss.
        if isinstance(policy, RecurrentPolicy):
            policy.step(policy.initial(1), shown)
        else:
            policy(shown)
        if "solution" in policy.notes:
            return Solution(**policy.notes["solution"], policy=policy)
    except (KeyError, TypeError, IndexError, ValueError) as error:
        raise InputError(f"{path} is not a policy that can be loaded: {error}") from None
    return kind(agent, model, chosen, weights, policy.parameters, policy.notes)
