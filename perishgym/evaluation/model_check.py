"""`check_model`: is a model one that the library's numbers can be trusted on?"""

from collections.abc import Callable
from functools import partial

import numpy as np

from perishgym.envs.unwrapping import model_of
from perishgym.errors import InputError, NotSolvableError
from perishgym.evaluation.adapters.protocol import CompiledRule
from perishgym.evaluation.api import simulated_value
from perishgym.models import contract, fields, probing
from perishgym.models.base import Model
from perishgym.models.branching import branches
from perishgym.models.decisions import step_argument
from perishgym.models.outlook import Outlook
from perishgym.solvers import solve
from perishgym.solvers.memory import check_fits

_MOST_STATES = 2_000_000  # a check should not take minutes
_RUNS = 4096
_WARM_UP_BIAS = 0.01  # the share of an average reward that a finite warm-up may miss


def _all_of(*checks: Callable[[], object]) -> None:
    """Run them all, so that an author learns of several faults at once."""
    errors = []
    for check in checks:
        try:
            check()
        except InputError as error:
            errors.append(error)
    if errors:
        raise InputError("\n".join(dict.fromkeys(map(str, errors)))) from errors[0].__cause__


def _check_table(model: Model, name: str) -> None:
    table = model.chances[name]
    if not isinstance(table, np.ndarray) or not table.ndim:
        raise InputError(f"{model.name}: chances[{name!r}] must be a NumPy array of probabilities.")
    contract.check_probabilities(model, name, table, table.any(-1))  # a row of zeros may be unused


def _check_expected_reward(model: Model, steps: probing.Steps) -> None:
    if type(model).expected_reward is Outlook.expected_reward or model.built_in:
        return
    state, action, _ = steps = probing.some_of(steps)
    mean = np.zeros(len(action[0]))
    try:
        for origin, chance, _, reward in branches(model, state, action, np.zeros(len(mean))):
            mean += np.bincount(origin, chance * reward, len(mean))
    except NotSolvableError:  # its outcomes have no list
        return
    stated = model.expected_reward(np)(state, step_argument(np, model, state, action))
    ways = f"{model.name}: expected_reward and the mean of step's reward"
    probing.compare(steps._replace(drawn=()), {"reward": stated}, {"reward": mean}, ways)


def _against_simulation(model: Model, seed: int, progress: bool) -> str:
    try:
        check_fits(model)
        if model.listing().size * model.periods > _MOST_STATES:
            raise NotSolvableError(f"It has more than {_MOST_STATES:,} states.")
        solution = solve(model, progress=progress)
    except NotSolvableError as error:
        return f"Its exact value was not checked. {error}"
    value, (low, high) = simulated_value(CompiledRule(solution.policy), _RUNS, seed, progress)
    bias = _WARM_UP_BIAS if model.discount == 1 and not model.terminates else 1e-4
    found = (
        f"The optimal value is {solution.value:.6g}, and its policy earns {value:.6g} ± "
        f"{(high - low) / 2:.2g} in simulation."
    )
    # The interval is four standard errors wide, so chance alone hardly ever fails a model.
    if abs(value - solution.value) > 1.1 * (high - low) + bias * abs(value) + 1e-6:
        raise InputError(
            f"{model.name}: the exact value and the simulation disagree. {found} Check that step "
            "computes the same in float32 as in float64. The model may also be right, and hard "
            "to simulate: if it has a very rare event with a large cost, or an average reward and "
            "a start that takes hundreds of periods to wear off."
        )
    return found


def check_model(env: object, *, seed: int = 0, progress: bool = True) -> None:
    """Test a model of your own against the contract that exact values and training rest on.

    It checks the declarations and the probabilities. It then steps the model at random, and checks
    the states, the rewards and `info`, and that NumPy, JAX and a single run agree. If the model can
    be solved, it also holds the optimal value against a simulation of the optimal policy.

    Args:
        env: an environment of any interface, or the name of a registered family.
        seed: the seed of the random steps and of the simulation.
        progress: show progress on standard error, and print the verdict.

    Raises:
        InputError: with a line for each fault that was found.
    """
    model, seed = model_of(env), fields.SEED("seed", seed)
    contract.check_declarations(model)
    tables = (partial(_check_table, model, name) for name in model.chances)
    _all_of(partial(contract.check_starts, model), *tables)
    steps = probing.explore(model, seed)
    probing.check_results(model, steps)
    ways = probing.check_single_runs, probing.check_jax, _check_expected_reward
    _all_of(*(partial(check, model, steps) for check in ways))
    verdict = _against_simulation(model, seed, progress)
    if progress:
        print(f"No fault found in {model.name}. {verdict}")
