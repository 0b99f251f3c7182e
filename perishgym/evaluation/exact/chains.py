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

_DAMPING = 0.85  # below 1, so that value iteration also settles on a periodic chain
_FACTORED = 20_000  # states
_UNPLACED = 1e-10  # the share of probability that counted visits may leave unexplained
_ROUNDING = 1e-11  # all that is left where the value is zero


def _solutions(matrix: sparse.csr_array, right: np.ndarray) -> Iterator[np.ndarray]:
    """Ever dearer attempts at the solution. Then the chain counts as too slow to settle."""
    guess = np.zeros(len(right))
    for _ in range(30):  # damped value iteration, which most inventory chains need little of
        for _ in range(10):
            guess += _DAMPING * (right - matrix @ guess)
        yield guess
    if len(right) <= _FACTORED:
        with warnings.catch_warnings(action="ignore"):  # a singular matrix fails the bounds
            yield np.atleast_1d(linalg.spsolve(matrix.tocsc(), right))
    yield linalg.gmres(matrix, right, guess, rtol=1e-12, restart=50, maxiter=40)[0]
    raise ConvergenceError("The policy's chain settles too slowly for an exact value.")


def _anchored(moves: sparse.csr_array, discount: float, anchors: np.ndarray) -> sparse.csr_array:
    """I − γP, with 1 added in each state's anchor. That takes out the slowest mode of P."""
    count = len(anchors)
    anchored = sparse.csr_array((np.ones(count), (np.arange(count), anchors)), (count, count))
    return sparse.eye_array(count) - discount * moves + anchored


def _levelled(
    moves: sparse.csr_array, rewards: np.ndarray, discount: float, anchors: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """x and Δ, where Δ in each state should equal x in its anchor."""
    for x in _solutions(_anchored(moves, discount, anchors), rewards):
        yield x, rewards + discount * (moves @ x) - x


def _balanced(matrix: sparse.csr_array, inflow: np.ndarray, error: float) -> np.ndarray:
    """The row vector with `x @ matrix = inflow`, but for a total of `error`."""
    balance = matrix.T.tocsr()
    return next(x for x in _solutions(balance, inflow) if abs(balance @ x - inflow).sum() <= error)


def _closed_classes(moves: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Which states recur; and for each of those, the first in its class, counted among them."""
    _, classes = csgraph.connected_components(moves, connection="strong")
    sources, targets = (classes[states] for states in moves.nonzero())
    closed = ~np.isin(classes, sources[sources != targets])
    _, anchors, member = np.unique(classes[closed], return_index=True, return_inverse=True)
    return closed, anchors[member]


def _passage(
    moves: sparse.csr_array, closed: np.ndarray, first: np.ndarray, error: float
) -> tuple[np.ndarray, np.ndarray]:
    """The mean visits to each transient state, and the chance of entering at each recurrent one."""
    if closed.all():
        return np.zeros(0), first
    passing, leaving = moves[~closed][:, ~closed], moves[~closed][:, closed]
    visits = _balanced(sparse.eye_array(passing.shape[0]) - passing, first[~closed], error)
    return visits, first[closed] + visits @ leaving


def discounted(
    moves: sparse.csr_array,
    rewards: np.ndarray,
    first: np.ndarray,
    discount: float,
    tolerance: float,
) -> float:
    """`first` is the distribution of the first state."""
    for x, change in _levelled(moves, rewards, discount, np.zeros(len(rewards), int)):
        lower, upper = (first * x).sum() + np.array([change.min(), change.max()]) / (1 - discount)
        if upper - lower <= max(tolerance * abs(upper), _ROUNDING / (1 - discount)):
            break
    return float(lower + upper) / 2


def average(
    moves: sparse.csr_array, rewards: np.ndarray, first: np.ndarray, tolerance: float
) -> float:
    """The gain of each closed class, weighted by the probability of ending in it."""
    closed, anchors = _closed_classes(moves)
    for _, change in _levelled(moves[closed][:, closed], rewards[closed], 1, anchors):
        gains = change[anchors]
        allowed = max(tolerance * abs(gains).max(), _ROUNDING) / 2
        if abs(change - gains).max() <= allowed:
            break
    if np.ptp(gains) <= allowed or closed.all():
        return float(first[closed] @ gains + first[~closed].sum() * gains[0])
    # The error is probability that has not been placed, and that may end in any class.
    return float(_passage(moves, closed, first, allowed / abs(gains).max())[1] @ gains)


def discounted_visits(moves: sparse.csr_array, first: np.ndarray, discount: float) -> np.ndarray:
    """The expected discounted number of visits to each state."""
    total, anchors = 1 / (1 - discount), np.zeros(len(first), int)
    inflow = first + total * (np.arange(len(first)) == 0)
    return _balanced(_anchored(moves, discount, anchors), inflow, _UNPLACED * total).clip(0)


def long_run_visits(moves: sparse.csr_array, first: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each state's share of all steps in the long run; and its mean visits, if it is transient."""
    (closed, anchors), (shares, visits) = _closed_classes(moves), np.zeros((2, len(first)))
    visits[~closed], entering = _passage(moves, closed, first, _UNPLACED)
    inflow = np.bincount(anchors, entering, len(anchors))
    shares[closed] = _balanced(_anchored(moves[closed][:, closed], 1, anchors), inflow, _UNPLACED)
    return shares.clip(0), visits.clip(0)
