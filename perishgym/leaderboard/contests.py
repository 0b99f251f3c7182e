"""The environment that an agent is given in a suite, and the check of what it hands back."""

from typing import Any

import gymnasium

from perishgym.envs.budget import Budget, ShowsBudget
from perishgym.envs.unwrapping import unwrap
from perishgym.errors import InputError
from perishgym.evaluation.subjects import Subject, subject_of
from perishgym.models.registry import build
from perishgym.wrappers.observations import HideAges


def environment(family: str, instance: str, view: str | None, steps: int | None = None) -> Any:
    """In the view "unseen" it is the same for all instances of the family."""
    budget: Any = {"step_budget": Budget.of(steps).word} if steps else {}
    instance = "varying" if view == "unseen" else instance
    env = gymnasium.make(f"perishgym/{family}", instance=instance, **budget)
    env = HideAges(env) if view == "hidden-ages" else env
    return ShowsBudget(env) if steps else env


def entered(family: str, instance: str, view: str | None, made: Any) -> Subject:
    """`made` is a policy for that environment, or `(wrapped_env, policy)`."""
    fresh = environment(family, instance, view)
    env, policy = made if isinstance(made, tuple) and len(made) == 2 else (fresh, made)
    returned = unwrap(env).model
    unedited = getattr(returned, "base", returned).built_in
    if not unedited or returned.fingerprint != fresh.unwrapped.model.fingerprint:
        raise InputError(
            f"The environment that came back with the policy is not {family} "
            f"{fresh.spec.kwargs['instance']}. Wrap the one that you are given, and leave its "
            "model as it is."
        )
    subject = subject_of(env, policy, build(family, instance))
    if view == "hidden-ages" and not subject.env.hides_ages:
        raise InputError(
            "The environment that came back with the policy shows the ages. Wrap the one that "
            "you are given, with its HideAges."
        )
    return subject
