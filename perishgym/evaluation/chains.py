"""The value of a sparse Markov chain with rewards, certified by bounds.

For any x, let Δ = r + γPx − x. A discounted value lies within x + [min Δ, max Δ] / (1 − γ), and
the gain of a closed class between its least and its largest Δ. The x that makes Δ constant solves
a linear system, so a solver may be as rough as it likes: the bounds decide.
"""

import warnings
from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from perishgym.errors import ConvergenceError
from perishgym.models.arrays import Array

_FACTORED = 20_000  # states
_ROUNDING = 1e-11  # all that is left where the value is zero


def _solutions(matrix: Array, right: Array) -> Iterator[Array]:
    """Ever dearer attempts at the solution. Then the chain counts as too slow to settle."""
    guess = np.zeros(len(right))
    for _ in range(30):  # damped value iteration, which most inventory chains need little of
        for _ in range(10):
            guess += 0.85 * (right - matrix @ guess)
        yield guess
    if len(right) <= _FACTORED:
        with warnings.catch_warnings(action="ignore"):  # a singular matrix fails the bounds
            yield np.atleast_1d(linalg.spsolve(matrix.tocsc(), right))
    yield linalg.gmres(matrix, right, guess, rtol=1e-12, restart=50, maxiter=40)[0]
    raise ConvergenceError("The policy's chain settles too slowly for an exact value.")


def _levelled(
    moves: Array, rewards: Array, discount: float, anchors: Array
) -> Iterator[tuple[Array, Array]]:
    """x and Δ, where Δ in each state should equal x in its anchor."""
    count = len(rewards)
    anchored = sparse.csr_array((np.ones(count), (np.arange(count), anchors)), (count, count))
    for x in _solutions(sparse.eye_array(count) - discount * moves + anchored, rewards):
        yield x, rewards + discount * (moves @ x) - x


def discounted(
    moves: Array, rewards: Array, first: Array, discount: float, tolerance: float
) -> float:
    """`first` is the distribution of the first state."""
    for x, change in _levelled(moves, rewards, discount, np.zeros(len(rewards), int)):
        lower, upper = (first * x).sum() + np.array([change.min(), change.max()]) / (1 - discount)
        if upper - lower <= max(tolerance * abs(upper), _ROUNDING / (1 - discount)):
            break
    return float(lower + upper) / 2


def average(moves: Array, rewards: Array, first: Array, tolerance: float) -> float:
    """The gain of each closed class, weighted by the probability of ending in it."""
    _, classes = csgraph.connected_components(moves, connection="strong")
    sources, targets = (classes[states] for states in moves.nonzero())
    closed = ~np.isin(classes, sources[sources != targets])
    _, anchors, member = np.unique(classes[closed], return_index=True, return_inverse=True)
    for _, change in _levelled(moves[closed][:, closed], rewards[closed], 1, anchors[member]):
        gains = change[anchors][member]
        allowed = max(tolerance * abs(gains).max(), _ROUNDING) / 2
        if abs(change - gains).max() <= allowed:
            break
    if np.ptp(gains) <= allowed or closed.all():
        return float(first[closed] @ gains + first[~closed].sum() * gains[0])
    # Solve for the mean visits to each passing state. What they leave unexplained is probability
    # that has not been placed, and that may end in any class.
    passing, leaving = moves[~closed][:, ~closed], moves[~closed][:, closed]
    balance = (sparse.eye_array(passing.shape[0]) - passing).T.tocsr()
    for visits in _solutions(balance, first[~closed]):
        if abs(balance @ visits - first[~closed]).sum() * abs(gains).max() <= allowed:
            break
    return float((first[closed] + visits @ leaving) @ gains)
