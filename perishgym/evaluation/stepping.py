"""Scores through other people's wrappers: by stepping them, or as a `View` if they keep no state."""

from collections.abc import Generator, Iterator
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
from perishgym.models.arrays import Array, State
from perishgym.models.base import Model
from perishgym.models.identity import contents
from perishgym.system.progress import show_progress

_WATCHED_RUNS, _WATCHED_PERIODS = 4, 1400
_PUPPETS = 256  # the width of a gymnax copy


def _joined(parts: list[Any], count: int | None = None) -> Any:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)


def _padded(array: Array, first: int, width: int) -> Array:
    return array[np.minimum(np.arange(first, first + width), len(array) - 1)]


def _first_states(model: Model, count: int, generator: np.random.Generator) -> State:
    starts = np.array(model.starts(), model.state_dtype)
    return tuple(starts[generator.integers(len(starts), size=count)].T)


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
            actions, valid = in_space(units[0].action_space, act(_joined(shown), masks), count)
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
    """Shows a state by resetting a copy to it, and carries an action out by one step from there."""

    most_states = 1_000_000

    def __init__(self, env: Unwrapped):
        self.model, self._env = env.model, env
        self._unit = copies(env, _PUPPETS if hasattr(env.core, "step_env") else 1)[0]
        self.action_space = self._unit.action_space
        self._unit.reset(_first_states(env.model, self._unit.width, np.random.default_rng(0)), 0)

    def _placed(self, state: State, count: int) -> Iterator[tuple[int, Any]]:
        unit = self._unit
        entries = [np.broadcast_to(x, count).astype(self.model.state_dtype) for x in state]
        for first in range(0, count, unit.width):
            yield first, unit.reset(tuple(_padded(x, first, unit.width) for x in entries))

    def show(self, state: State, count: int, wants_masks: bool) -> tuple[Any, Array]:
        placed = self._placed(state, count)
        shown = [(seen, self._unit.masks() if wants_masks else None) for _, seen in placed]
        observations, masks = _joined(shown, count)
        return observations, masks

    def carry_out(self, state: State, count: int, actions: Any) -> Array:
        (actions, valid), unit, done = in_space(self.action_space, actions, count), self._unit, []
        for first, _ in self._placed(state, count):
            unit.take_log()
            try:
                unit.step(_padded(actions, first, unit.width))
                done.append(_action(self.model, unit.take_log()[0], unit.width))
            except InputError:  # which counts only if the policy reaches this state
                done.append(np.full(unit.width, INVALID))
        return np.where(valid, np.concatenate(done)[:count], INVALID)

    def keeps_state(self, player: Player) -> bool:
        """Whether long runs of `player` differ anywhere from what this view makes of their states."""
        units, model = copies(self._env, _WATCHED_RUNS), self.model
        decisions, done = [], []
        with closing(_play(self._env, player, units, 0)) as play:
            for _ in range(model.periods if model.terminates else _WATCHED_PERIODS):
                decisions.append(next(play))
                logs = [unit.take_log() for unit in units]
                if any(len(log) != 1 for log in logs):
                    return True
                done += [_action(model, log[0], units[0].width) for log in logs]
        order = np.random.default_rng(0).permutation(sum(map(len, done)))[:20_000]
        real = jax.tree.map(lambda x: x[order], _joined(decisions))
        seen = self.show(real.state, len(order), False)[0]
        same = jax.tree.map(lambda a, b: np.allclose(a, b, 1e-6, 1e-9), seen, real.observations)
        actions = self.carry_out(real.state, len(order), real.actions)
        return not (jax.tree.all(same) and (actions == np.concatenate(done)[order]).all())
