"""A user's environment and policy, ready to be scored in whichever way they allow."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from perishgym.envs.interface import all_choices
from perishgym.envs.unwrapping import Unwrapped, unwrap
from perishgym.errors import InputError
from perishgym.evaluation import checking, simulation, stable_baselines, stepping
from perishgym.evaluation.actors import Actor, own_actor
from perishgym.evaluation.exact import Exact, exact
from perishgym.evaluation.players import Player, player_for, team
from perishgym.evaluation.simulation import Simulation
from perishgym.evaluation.views import View
from perishgym.models.arrays import Array, State
from perishgym.models.base import Model
from perishgym.models.identity import contents
from perishgym.models.varying import Varying
from perishgym.policy import Policy, RecurrentPolicy
from perishgym.solvers import Solution

RUNS, STEPPED_RUNS = 10_000, 200


@dataclass(frozen=True)
class Subject:
    """`own` is our own policy, compiled, if this is the model that it was made for. A `trusted`
    policy is known to be a function of the state."""

    env: Unwrapped
    view: View
    player: Player
    own: Actor | None = None
    trusted: bool = False

    @property
    def model(self) -> Model:
        """The problem that is scored."""
        model = self.env.model
        return model.base if isinstance(model, Varying) and model.settings else model

    @property
    def _settings(self) -> State:
        """What the environment shows after that problem's state."""
        return (isinstance(self.env.model, Varying) and self.env.model.settings) or ()

    def _with_settings(self, state: State, count: int) -> State:
        return (*state, *(np.full(count, value, "float32") for value in self._settings))

    @property
    def usual_runs(self) -> int:
        return STEPPED_RUNS if self.env.foreign else RUNS

    def _acting(self, act: Any) -> Actor:
        def on_host(state: State, count: int) -> Array:
            state = self._with_settings(state, count)
            shown = self.view.show(state, count, self.player.wants_masks)
            return self.view.carry_out(state, count, act(*shown))

        return Actor(None, on_host=on_host)

    def _mixing(self, answer: Any) -> Actor:
        choices = all_choices(self.view.action_space)

        def on_host(state: State, count: int) -> Array:
            state = self._with_settings(state, count)
            outer = answer(*self.view.show(state, count, self.player.wants_masks))
            inner, rows = np.zeros((count, self.model.num_actions + 1)), np.arange(count)
            if not self.env.changes_view:
                inner[:, :-1] = outer
                return inner
            for choice in np.flatnonzero(outer.any(0)):
                same = np.broadcast_to(choices[choice], (count, *choices.shape[1:]))
                inner[rows, self.view.carry_out(state, count, same)] += outer[:, choice]
            return inner

        return Actor(None, on_host=on_host, stochastic=True)

    def simulate(
        self, runs: int, warmup: int, periods: int, seed: int, progress: bool, flows: bool = True
    ) -> Simulation:
        window = runs, warmup, periods, seed, progress
        if self.env.foreign:
            return stepping.stepped(self.env, self.player, *window)
        actor = self.own or self._acting(self.player.begin(runs, simulation.generator(seed)))
        return simulation.run(self.model, actor, *window, flows)

    def exact(self, most: int, progress: bool) -> Exact | None:
        """The exact value, or None if the policy turns out to be no function of the state."""
        model, view, player = self.model, self.view, self.player
        model.listing()  # raises where the states are continuous
        if player.answer is None or (
            isinstance(view, stepping.Puppet) and view.keeps_state(player)
        ):
            return None
        actor = self.own or (self._mixing if player.stochastic else self._acting)(player.answer)
        if self.trusted:
            return exact(model, actor, progress, most)
        state, answers = checking.visits(model, actor)
        if not checking.repeats(actor, state, answers):
            return None
        found = exact(model, actor, progress, most, view.most_states)
        if reached := found.reached:  # with the rare states, which the runs have missed
            same = checking.repeats(actor, reached.states, reached.answers, thorough=False)
        else:
            same = not checking.differs(found.frozen.on_many(state, len(answers)), answers).any()
        return found if same else None


def _check_fit(env: Unwrapped, policy: Policy) -> None:
    changing = [transform for transform in env.transforms if transform.inner is not transform.outer]
    if policy.hides_ages and [transform.hides_ages for transform in changing] != [True]:
        raise InputError(
            f"This {policy.agent} policy was trained without ages. Evaluate it on "
            "perishgym.wrappers.HideAges(env), with no other wrapper that changes what it sees."
        )
    if changing and not policy.hides_ages:
        raise InputError(
            f"The {policy.agent} policy acts on unwrapped observations and actions, and a "
            "wrapper here changes them. Evaluate it on env.unwrapped."
        )
    entries = len(policy.model.highs), len(env.model.highs)
    if entries[0] != entries[1] and not env.foreign:
        raise InputError(
            f"The policy was made for {policy.model.name} with {entries[0]} observed entries, and "
            f"this {env.model.name} has {entries[1]}. Use the same keywords as in training."
        )


def _player(env: Unwrapped, view: View, policy: Any, space: Any, part: Any = None) -> Player:
    """`part` picks one PettingZoo agent's share of an observation."""
    if not hasattr(policy, "predict"):
        player = player_for(policy, space)
        return stable_baselines.through(env.sb3_wrappers, player) if env.sb3_wrappers else player

    def example(wants_masks: bool) -> tuple[Any, Array]:
        start = tuple(np.full(2, x, env.model.state_dtype) for x in env.model.starts()[0])
        observations, masks = view.show(start, 2, wants_masks)
        return (part(observations), None) if part else (observations, masks)

    return stable_baselines.predictor(policy, env, example)


def subject_of(env: Any, policy: Any, setting: Model | None = None) -> Subject:
    """With a `setting`, an environment that varies is held to that one."""
    unwrapped = unwrap(env)
    model, core = unwrapped.read_model(), unwrapped.core
    if setting and isinstance(model, Varying):
        unwrapped = unwrapped._replace(model=(model := model.pinned(setting)))
    if getattr(core, "history", None) is not None:
        raise InputError(
            "This environment replays a history, so step through it to score a policy."
        )
    view = (stepping.Puppet if unwrapped.foreign else View)(unwrapped)
    if hasattr(core, "possible_agents"):
        members = [
            _player(unwrapped, view, own, core.action_space(a), lambda x, a=a: core.split(x)[a])
            for a, own in zip(core.possible_agents, core.in_order("a policy", policy), strict=True)
        ]
        return Subject(unwrapped, view, team(members, core))
    policy = policy.policy if isinstance(policy, Solution) else policy
    player = _player(unwrapped, view, policy, view.action_space)
    if type(policy) in (Policy, RecurrentPolicy):
        _check_fit(unwrapped, policy)
    if type(policy) is not Policy:
        return Subject(unwrapped, view, player)
    trusted = not (unwrapped.foreign or unwrapped.sb3_wrappers)
    at_home = type(policy.model) is type(model) and contents(policy.model) == contents(model)
    at_home = at_home and not (isinstance(model, Varying) and model.settings)
    return Subject(
        unwrapped, view, player, own_actor(policy) if trusted and at_home else None, trusted
    )
