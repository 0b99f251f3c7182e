"""Finds a rule's best parameters by simulation with common random numbers.

A small grid is raced: all candidates get a few runs, and those still in contention get more. A
large one is sampled by Optuna, and then searched locally. On a small model, exact values settle
the last steps.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from perishgym.errors import ConvergenceError
from perishgym.evaluation.actors import Actor, tabulate
from perishgym.evaluation.exact import exact_value, listable, table_value
from perishgym.evaluation.simulation import in_batches, roll_out, spread, value_window
from perishgym.models.arrays import Array
from perishgym.models.base import Model
from perishgym.models.compiled import run_keys
from perishgym.models.tracing import traceable
from perishgym.policy import Rule
from perishgym.solvers.iteration import Bellman
from perishgym.system.progress import Advance

_SMALL_GRID = 1000
_SMALL_MODEL = 40_000  # states
_TRIALS = 64
_MOST_SAMPLED = 6  # parameters
_FINALISTS = 3

Objective = Callable[[Array], Array]


@dataclass(frozen=True)
class Axis:
    """A parameter: whole multiples of `step`, first sought from `low` to `high` of them."""

    name: str
    low: int
    high: int
    step: float = 1
    least: float = 0
    most: float = math.inf


class Search:
    def __init__(
        self,
        model: Model,
        rule: Rule,
        axes: list[Axis],
        seed: int,
        advance: Advance,
        warmup: int = 0,
        runs: int | None = None,
    ):
        """With a `warmup`, the aim is the return after it, in place of the value from the start.
        Given `runs`, those alone decide."""
        self.warmup = warmup
        self.model, self.rule, self.axes, self.seed, self.advance = model, rule, axes, seed, advance
        self.traced = traceable(model)
        # Long states and horizons make a run dear, but also make its result less noisy.
        self.most_runs = runs or (4096 if model.whole_units and not model.terminates else 1024)
        self.keys = run_keys(np.random.default_rng([seed, 1]), self.most_runs)
        is_small = not model.terminates and listable(model, _SMALL_MODEL // model.periods)
        self.bellman = (
            Bellman(model) if is_small and not (model.widened() or warmup or runs) else None
        )

    def theta(self, points: Array) -> Array:
        return (np.asarray(points) * [axis.step for axis in self.axes]).astype("float32")

    def returns(self, points: Array, runs: slice) -> Array:
        """`[candidate, run]`."""
        keys, theta = self.keys[:, runs], self.theta(points).T
        warmup, periods, _ = value_window(self.model, 3e-3, 280)
        warmup = max(warmup, self.warmup)

        def work(batch: Array) -> Array:
            candidate, run = np.divmod(batch, keys.shape[1])
            operands = self.traced, {"theta": spread(theta[:, candidate])}
            arguments = self.traced, operands, spread(keys[:, run]), warmup, warmup + periods
            return roll_out(self.rule, *arguments, flows=False)[0]["return"]

        return in_batches(work, len(points) * keys.shape[1]).reshape(len(points), -1).astype(float)

    def simulated(self, runs: int) -> Objective:
        return lambda points: self.returns(points, slice(runs)).mean(1)

    def exact(self, points: Array) -> Array:
        assert self.bellman is not None
        actors = (Actor(self.rule, (self.traced, {"theta": row})) for row in self.theta(points))
        return np.array([self._exact_value(self.bellman, actor) for actor in actors])

    def _exact_value(self, bellman: Bellman, actor: Actor) -> float:
        try:
            return table_value(bellman, tabulate(self.model, actor))
        except ConvergenceError:  # there are several closed classes
            return exact_value(self.model, actor)

    def race(self, points: Array) -> Array:
        runs = min(max(2048 // len(points), 16), self.most_runs)
        returns = self.returns(points, slice(runs))
        while True:
            order = np.argsort(-returns.mean(1), kind="stable")
            # Candidates that acted alike in every run count once.
            order = order[np.sort(np.unique(returns[order].sum(1), return_index=True)[1])]
            behind = returns[order[0]] - returns[order]
            close = behind.mean(1) <= 4 * behind.std(1) / runs**0.5
            order = order[close][: max(len(points) // 4, 2 * _FINALISTS)]
            points, returns = points[order], returns[order]
            self.advance(math.log(runs, self.most_runs), f"{len(points)} candidates left")
            if len(points) == 1 or runs == self.most_runs:
                return points[0]
            if self.bellman and len(points) <= _FINALISTS:
                return points[self.exact(points).argmax()]
            more = min(4 * runs, self.most_runs)
            returns, runs = np.hstack([returns, self.returns(points, slice(runs, more))]), more

    def on_grid(self) -> Array:
        """Race the whole grid, and widen it while the winner lies on an edge."""
        axes, best = self.axes, None
        while True:
            points = np.array(list(product(*(range(a.low, a.high + 1) for a in axes))))
            # The last winner goes first, so that a tie ends the search.
            best = self.race(points if best is None else np.vstack([best, points]))
            wider = [_widened(axis, int(at)) for axis, at in zip(axes, best, strict=True)]
            if wider == axes:
                return best
            axes = wider

    def sample(self) -> Array:
        import optuna

        verbosity, score = optuna.logging.get_verbosity(), self.simulated(64)
        optuna.logging.set_verbosity(optuna.logging.WARNING)
        try:
            sampler = optuna.samplers.TPESampler(n_startup_trials=32, seed=self.seed)
            study = optuna.create_study(direction="maximize", sampler=sampler)
            for _ in range(_TRIALS // 16):
                trials = [study.ask() for _ in range(16)]
                points = [
                    [trial.suggest_int(str(i), a.low, a.high) for i, a in enumerate(self.axes)]
                    for trial in trials
                ]
                for trial, value in zip(trials, score(np.array(points)), strict=True):
                    study.tell(trial, float(value))
        finally:
            optuna.logging.set_verbosity(verbosity)
        return np.array(list(study.best_params.values()))

    def climb(self, start: Array, objective: Objective) -> Array:
        """Take the best neighbouring step, or all improving steps at once, until none improves."""
        size, known = len(start), dict[tuple[int, ...], float]()
        limits = [axis.least for axis in self.axes], [axis.most for axis in self.axes]
        if size <= 3:
            moves = np.array(list(product((0, -1, 1), repeat=size)))
        else:
            single = np.eye(size, dtype=int)
            paired = single[: size // 2] + single[size // 2 :]
            moves = np.vstack([0 * single[:1], single, -single, paired, -paired])

        def values(points: Array) -> Array:
            new = sorted({tuple(point) for point in points.tolist()} - set(known))
            known.update(zip(new, objective(np.array(new)), strict=True) if new else ())
            return np.array([known[tuple(point)] for point in points.tolist()])

        while True:
            points = np.clip(start + moves, *limits).astype(int)
            gains = values(points) - known[tuple(start.tolist())]
            better = gains > 1e-6 * abs(known[tuple(start.tolist())])
            if not better.any():
                return start
            leaps = [moves[gains.argmax()] * n for n in (1, 2)] + [np.sign(moves[better].sum(0))]
            points = np.clip(start + np.array(leaps), *limits).astype(int)
            start = points[values(points).argmax()]
            self.advance(0.8, f"{len(known)} neighbours tried")

    def best(self, hints: Callable[[], list[Array]]) -> Array:
        """The best point, in steps. `hints` gives further places to start a local search from."""
        if math.prod(axis.high - axis.low + 1 for axis in self.axes) <= _SMALL_GRID:
            return self.on_grid()
        # Among many parameters, so few trials never beat a tuned special case.
        sampled = [self.sample()] if len(self.axes) <= _MOST_SAMPLED else []
        point = self.race(np.array([*hints(), *sampled] or [self.sample()]))
        point = self.climb(point, self.simulated(self.most_runs // 32))
        small = self.bellman and self.bellman.size * self.model.periods <= _SMALL_MODEL // 10
        return self.climb(point, self.exact if small else self.simulated(self.most_runs // 4))


def _widened(axis: Axis, best: int) -> Axis:
    width = max(axis.high - axis.low, 2)
    low = max(axis.low - width, axis.least) if best == axis.low else axis.low
    high = min(axis.high + width, axis.most) if best == axis.high else axis.high
    return replace(axis, low=int(low), high=int(high))
