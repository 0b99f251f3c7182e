"""Scores through other people's wrappers: by stepping, or as a `View` if they keep no state."""

from collections.abc import Generator
from contextlib import closing
from typing import Any, NamedTuple

import jax
import numpy as np

from perishgym.envs.interface import to_action
from perishgym.envs.unwrapping import Unwrapped
from perishgym.errors import InputError
from perishgym.evaluation.copies import Period, copies
from perishgym.evaluation.players import Player
from perishgym.evaluation.simulation import Simulation, summarise
from perishgym.evaluation.views import INVALID, View, in_space, refuse_action
from perishgym.models import kpis
from perishgym.models.arrays import Array, State, stack
from perishgym.models.base import Model
from perishgym.models.identity import contents
from perishgym.system.progress import show_progress

_WATCHED_STEPS, _WATCHED_PERIODS = 50_000, 1400
_PUPPETS = 256  # the width of a gymnax copy


def _joined(parts: list[Any], count: int | None = None) -> Any:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)


def _padded(array: Array, first: int, width: int) -> Array:
    return array[np.minimum(np.arange(first, first + width), len(array) - 1)]


def _first_states(model: Model, count: int, generator: np.random.Generator) -> State:
    starts = np.array(model.starts(), model.state_dtype)
    chosen = tuple(starts[generator.integers(len(starts), size=count)].T)
    return model.drawn_start(np, chosen, lambda _: generator.random(count, "float32"))


def _action(model: Model, period: Period, width: int) -> Array:
    orders = period.action.reshape(width, -1).astype("int32")
    return to_action(model, orders if orders.shape[1] > 1 else orders[:, 0])


class _Decision(NamedTuple):
    state: State
    observations: Any
    actions: Array


def _play(
    env: Unwrapped, player: Player, units: list[Any], seed: int
) -> Generator[_Decision, None, None]:
    """Step the copies for ever, through any time limit. The caller takes their logs."""
    generator, width, before = np.random.default_rng(seed), units[0].width, contents(env.model)
    count = width * len(units)
    shown = [
        unit.reset(_first_states(env.model, width, generator), int(generator.integers(2**31)))
        for unit in units
    ]
    act = player.begin(count, generator)
    try:
        while True:
            state, observations = _joined([unit.state for unit in units]), _joined(shown)
            masks = _joined([unit.masks() for unit in units]) if player.wants_masks else None
            actions, valid = in_space(
                units[0].action_space, act(jax.tree.map(np.copy, observations), masks), count
            )
            if not valid.all():
                raise refuse_action(env.model, tuple(entry[valid.argmin()] for entry in state))
            parts = np.split(actions, len(units))
            shown = [unit.step(part) for unit, part in zip(units, parts, strict=True)]
            yield _Decision(state, observations, actions)
    finally:
        if contents(env.model) != before:
            raise InputError("A wrapper changes the model, so there is no one problem to score.")


def stepped(
    env: Unwrapped, player: Player, runs: int, warmup: int, periods: int, seed: int, progress: bool
) -> Simulation:
    units, model, end = copies(env, runs), env.model, warmup + periods
    times, kept = [0] * len(units), [list[Any]() for _ in units]
    with (
        show_progress("Stepping", progress) as advance,
        closing(_play(env, player, units, seed)) as play,
    ):
        while min(times) < end:
            next(play)
            for i, unit in enumerate(units):
                if not (log := unit.take_log()):
                    raise InputError("A wrapper takes a step without the environment beneath it.")
                for period in log[max(warmup - times[i], 0) : max(end - times[i], 0)]:
                    kept[i].append((period.reward, *kpis.tally(np, period.info).values()))
                times[i] += len(log)
            advance(min(times) / end, "")
    names, weights = (*kpis.FLOWS, "orders"), model.discount ** np.arange(periods)

    def totals(rows: list[Any]) -> dict[str, Array]:
        shape = (periods, units[0].width, -1)
        reward, *flows = (np.reshape(column, shape) for column in zip(*rows, strict=True))
        summed = (flow.sum(0) if flow.shape[2] > 1 else flow.sum(0)[:, 0] for flow in flows)
        return {"return": weights @ reward[..., 0], **dict(zip(names, summed, strict=True))}

    return summarise(_joined([totals(rows) for rows in kept], runs), periods)


class Puppet(View):
    """Shows a state by resetting a copy to it, and carries an action out by one step from there.

    It remembers each result, which is right once `keeps_state` has said no.
    """

    most_states = 1_000_000

    def __init__(self, env: Unwrapped):
        self.model, self._env = env.model, env
        self._unit = copies(env, _PUPPETS if hasattr(env.core, "step_env") else 1)[0]
        self.action_space = self._unit.action_space
        self._unit.reset(_first_states(env.model, self._unit.width, np.random.default_rng(0)), 0)
        self._known: dict[tuple[Any, ...], Any] = {}

    def _recalled(self, question: Any, state: State, count: int, extra: Array, ask: Any) -> Any:
        """`ask(first observations, extra)` for each run, on a copy that is reset to its state."""
        width, table = self._unit.width, stack(np, state, (count,))
        rows = np.hstack([table, extra.reshape(count, -1)])
        keys = [(question, row.tobytes()) for row in rows]
        new = np.array(list({k: i for i, k in enumerate(keys) if k not in self._known}.values()))
        for first in range(0, len(new), width):
            part = _padded(new, first, width)
            seen = self._unit.reset(tuple(table[part].astype(self.model.state_dtype).T))
            leaves, self._known[(question,)] = jax.tree.flatten(ask(seen, extra[part]))
            self._known |= {keys[i]: [x[k] for x in leaves] for k, i in enumerate(part)}
        columns = zip(*(self._known[key] for key in keys), strict=True)
        return jax.tree.unflatten(self._known[(question,)], map(np.array, columns))

    def show(self, state: State, count: int, wants_masks: bool) -> tuple[Any, Array]:
        def ask(seen: Any, _: Array) -> Any:
            return seen, self._unit.masks() if wants_masks else None

        observations, masks = self._recalled(wants_masks, state, count, np.zeros(count), ask)
        return observations, masks

    def carry_out(self, state: State, count: int, actions: Any) -> Array:
        def ask(_: Any, actions: Array) -> Array:
            try:
                self._unit.step(actions)
            except InputError:  # which counts only if the policy reaches this state
                self._unit.take_log()
                return np.full(len(actions), INVALID)
            return _action(self.model, self._unit.take_log()[0], len(actions))

        actions, valid = in_space(self.action_space, actions, count)
        return np.where(valid, self._recalled("action", state, count, actions, ask), INVALID)

    def keeps_state(self, player: Player) -> bool:
        """Whether long runs of `player` differ anywhere from what this view makes of them."""
        model, decisions, done = self.model, [], []
        periods = model.periods if model.terminates else _WATCHED_PERIODS
        units = copies(self._env, min(_WATCHED_STEPS // periods + 1, 500))
        with closing(_play(self._env, player, units, 0)) as play:
            for time in range(1, periods + 1):
                decisions.append(next(play))
                logs = [unit.take_log() for unit in units]
                if any(len(log) != 1 for log in logs):
                    return True
                done += [_action(model, log[0], units[0].width) for log in logs]
                if time in (8, periods) and self._differs(_joined(decisions), _joined(done)):
                    return True
        return False

    def _differs(self, real: _Decision, done: Array) -> bool:
        seen = self.show(real.state, len(done), False)[0]
        same = jax.tree.map(lambda a, b: np.allclose(a, b, 1e-6, 1e-9), seen, real.observations)
        actions = self.carry_out(real.state, len(done), real.actions)
        return not (jax.tree.all(same) and (actions == done).all())
