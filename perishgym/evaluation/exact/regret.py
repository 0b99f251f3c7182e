"""Where a policy loses against the optimum.

By the performance difference lemma, V*(start) − Vπ(start) is the sum over states of the policy's
visits times V*(s) − Q*(s, π(s)).
"""

import numpy as np
import pandas as pd

from perishgym.envs.interface import observation_names
from perishgym.evaluation.adapters.choosing import adapt
from perishgym.evaluation.adapters.protocol import PolicyAdapter
from perishgym.evaluation.exact import chains, determinism
from perishgym.evaluation.exact.reachable import Reached, SearchLimit, choices, explore
from perishgym.evaluation.exact.value import TOLERANCE
from perishgym.models.arrays import Array, Columns, State, columns
from perishgym.models.base import Model
from perishgym.models.branching import branches
from perishgym.models.decisions import action_names, cut
from perishgym.solvers import Solution, solve
from perishgym.solvers.memory import check_fits
from perishgym.solvers.solving import until_range_suffices
from perishgym.solvers.values import OptimalValues
from perishgym.system.progress import show_progress

_MOST_OUTCOMES = 200_000_000  # a few minutes, and some gigabytes
_SOLVED_TO = 1e-9  # the regret of a good policy is a small difference between large values


def _rows(state: State, count: int) -> Array:
    return np.array(state, "int64").reshape(-1, count).T


def _lost_gain(values: OptimalValues, state: Columns, action: Columns) -> Array:
    """By how much an action lowers the best average reward that can still be reached."""
    assert values.gains is not None
    count = len(action[0])
    lost = values.gains[values.places(_rows(state, count))]
    for pair, chance, after, _ in branches(values.model, state, action, np.zeros(count)):
        later = values.gains[values.places(_rows(after, len(pair)))]
        lost -= np.bincount(pair, chance * later, count)
    return lost


def _visits(reached: Reached) -> tuple[Array, Array]:
    """What weighs each state's loss; and, under the average reward, the transient visits."""
    model, none = reached.model, np.zeros(len(reached.keys))
    if model.terminates:
        return reached.visits, none
    if model.discount < 1:
        return chains.discounted_visits(reached.moves, reached.first, model.discount), none
    shares, transient = chains.long_run_visits(reached.moves, reached.first)
    return model.steps_per_time * shares, model.steps_per_time * transient


def _table(reached: Reached, solution: Solution) -> pd.DataFrame:
    model, values = reached.model, solution.optimal_values
    rows, actions, chances = choices(reached, reached.answers)
    state, observations = (
        tuple(x[rows] for x in reached.states),
        _rows(reached.states, len(reached.keys)),
    )
    action = tuple(map(np.asarray, cut(np, model, state, columns(actions))))
    action_values = solution.action_values(observations)
    loss = action_values.max(1)[rows] - action_values[rows, model.join_orders(action)]
    visits, transient = (chances * weights[rows] for weights in _visits(reached))
    regrets = visits * loss
    if values.gains is not None:
        regrets += transient * _lost_gain(values, state, action)
    best = np.reshape(solution(observations), (len(observations), -1))[rows]
    marks = [f"_{name}" for name in action_names(model)] if len(action) > 1 else [""]
    names = [*observation_names(model), *(k + m for k in ("action", "best_action") for m in marks)]
    keys = pd.DataFrame(np.column_stack([observations[rows], *action, best]).astype("int64"))
    figures = pd.DataFrame({"visits": visits, "loss": loss, "regret": regrets})
    # Actions that are cut to the same one, and a state that is met at several times, share a row.
    sums = {"visits": "sum", "loss": "first", "regret": "sum"}
    table = figures.groupby([keys[column] for column in keys]).agg(sums).reset_index()
    table.columns = [*names, *sums]
    return table.sort_values("regret", ascending=False, kind="stable", ignore_index=True)


def _regret(policy: PolicyAdapter, model: Model, progress: bool) -> tuple[float, pd.DataFrame]:
    """The policy's value and the table, on the range of states that solving `model` takes."""
    solution = solve(model, tolerance=_SOLVED_TO, progress=progress)
    with show_progress("Searching", progress) as advance:
        limit = SearchLimit(_MOST_OUTCOMES, policy.most_states)
        reached = explore(solution.policy.model, policy, limit, advance)
    if not policy.trusted:
        determinism.check_repeats(policy, reached.states, reached.answers, thorough=False)
    table = _table(reached, solution)
    return solution.value - table["regret"].sum(), table


def regret(env: object, policy: object, *, progress: bool = True) -> pd.DataFrame:
    """Split a policy's loss against the optimum over the states that it visits.

    Args:
        env: an environment of any interface, with any wrappers around it.
        policy: any policy that `evaluate` scores exactly.
        progress: show progress on standard error.

    Returns:
        A pandas table with a row for each state, or for each state and action if the policy is
        `Stochastic`. The largest regret comes first. The columns are

        - the entries of the unwrapped observation, by their names;
        - `action`, the policy's action after any cut, and `best_action`, an optimal one. With
          several decisions each has its own pair, such as `action_price`;
        - `visits`: the expected discounted number of visits; or, with the average reward, the
          visits in a unit of time in the long run;
        - `loss`: V* less Q* of the action, which is what one visit costs;
        - `regret`: `visits` times `loss`. It sums to the optimal value less the policy's.

    Raises:
        NotSolvableError: if the model cannot be solved, or the policy has no exact value.
    """
    adapter = adapt(env, policy)
    check_fits(adapter.model)
    determinism.check_deterministic(adapter)
    return until_range_suffices(
        adapter.model, lambda model: _regret(adapter, model, progress), 10 * TOLERANCE
    )[1]
