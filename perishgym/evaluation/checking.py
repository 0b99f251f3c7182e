"""Whether a callable is a function of the state alone, as an exact value needs."""

import numpy as np

from perishgym.errors import InputError
from perishgym.evaluation.actors import Actor, actions_of
from perishgym.evaluation.views import INVALID, refuse_action
from perishgym.models.arrays import Array, State
from perishgym.models.base import Model
from perishgym.models.chance import Sampled, survival_tables

_RUNS, _PERIODS = 256, 64
# The size and the number of batches: over 50,000 answers, in more calls than a simulation makes.
_CALLS = ((4096, 12), (3, 1500), (16, 16))
_ADVICE = (
    "Give perishgym.Stochastic a policy's probabilities, and perishgym.Stateful one that draws "
    "from a key or has a memory. Put a network with batch statistics into its evaluation mode."
)


def visits(model: Model, actor: Actor) -> tuple[State, Array]:
    """The states of a few short runs, which cover every period, and the answers there."""
    generator, starts = np.random.default_rng(0), np.array(model.starts(), "int32")
    draw = Sampled(
        np,
        survival_tables(np, model.chances),
        lambda size: generator.uniform(1e-9, 1, (_RUNS, size) if size else _RUNS),
    )
    state, seen = tuple(starts[np.arange(_RUNS) % len(starts)].T), list[tuple[State, Array]]()
    longest = max(_PERIODS, 2 * model.periods + 2 * len(state))
    while len(seen) < longest and not np.any(model.ended(state)):
        seen.append((state, answers := actor(state, _RUNS)))
        if ((actions := actions_of(answers, generator)) == INVALID).any():
            raise refuse_action(model, tuple(entry[actions.argmin()] for entry in state))
        after = model.step(np, state, actions, draw)[0]
        state = tuple(np.broadcast_to(entry, _RUNS).astype("int32") for entry in after)
    states, answered = zip(*seen, strict=True)
    return tuple(map(np.concatenate, zip(*states, strict=True))), np.concatenate(answered)


def differs(first: Array, second: Array) -> Array:
    """A network's probabilities move a little with the size of the batch."""
    return first != second if first.ndim == 1 else abs(first - second).max(1) > 1e-4


def repeats(actor: Actor, state: State, answers: Array, thorough: bool = True) -> bool:
    """Ask again, shuffled and in batches of other sizes. Raises where the answers depend on the
    batch, since a simulation of many runs at once would then be wrong too."""
    generator, calls = np.random.default_rng(1), _CALLS if thorough else _CALLS[:1]
    sizes = [size for size, number in calls for _ in range(number)]
    order = np.resize(generator.permutation(len(answers)), sum(sizes))
    for batch in np.split(generator.permutation(order), np.cumsum(sizes)[:-1]):
        asked = tuple(entry[batch] for entry in state), len(batch)
        try:
            again = actor(*asked)
        except (ValueError, TypeError, IndexError, RuntimeError) as error:
            message = f"The policy fails on a batch of another size ({error}). {_ADVICE}"
            raise InputError(message) from error
        wrong = differs(again, answers[batch])
        # A tie that rounding breaks now and then is no reason to refuse.
        if wrong.sum() > max(len(batch) / 100, 8) and not any(
            differs(actor(*asked), again).any() for _ in range(3)
        ):
            raise InputError(
                "The policy's action depends on more than the observation: on its place in the "
                f"batch, on the rest of the batch, or on earlier calls. {_ADVICE}"
            )
        if wrong.any():
            return False
    return True


def refuse_irregular() -> InputError:
    return InputError(
        "The policy acts at random, has a memory, or is behind a wrapper that does, so only "
        f"simulation can evaluate it. {_ADVICE}"
    )
