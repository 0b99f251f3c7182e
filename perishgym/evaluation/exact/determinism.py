"""Whether a callable is a function of the state alone, as an exact value needs."""

import numpy as np

from perishgym.errors import InputError, NotSolvableError
from perishgym.evaluation.adapters.protocol import PolicyAdapter, check_valid
from perishgym.models.arrays import Array, Columns, State, columns
from perishgym.models.chance import Sampled, survival_tables
from perishgym.models.decisions import transition

_RUNS, _PERIODS = 256, 64
# The size and the number of batches: over 50,000 answers, in more calls than a simulation makes.
_CALLS = ((4096, 12), (3, 1500), (16, 16))
_ROUNDING = 1e-4  # a network's probabilities move a little with the size of the batch
# A tie that rounding breaks now and then is no reason to refuse: 1 in 100 answers, or 8.
_ANSWERS_A_TIE, _FEW_TIES = 100, 8
_ADVICE = (
    "Give perishgym.Stochastic a policy's probabilities, and perishgym.Stateful one that draws "
    "from a key or has a memory. Put a network with batch statistics into its evaluation mode."
)


def visits(policy: PolicyAdapter) -> tuple[Columns, Array]:
    """The states of a few short runs, which cover every period, and the answers there."""
    model = policy.model
    generator, starts = np.random.default_rng(0), np.array(model.starts(), "int32")
    draw = Sampled(
        np,
        survival_tables(np, model.chances),
        lambda size: generator.uniform(1e-9, 1, (_RUNS, size) if size else _RUNS),
    )
    state, seen = tuple(starts[np.arange(_RUNS) % len(starts)].T), list[tuple[State, Array]]()
    longest = max(_PERIODS, 2 * model.periods + 2 * len(state))
    while len(seen) < longest and not np.any(model.ended(state)):
        seen.append((state, answers := policy.answer(state, _RUNS)))
        check_valid(model, state, actions := policy.actions_of(answers, generator))
        after = transition(np, model, state, columns(actions), draw)[0]
        state = tuple(np.broadcast_to(entry, _RUNS).astype("int32") for entry in after)
    states, answered = zip(*seen, strict=True)
    return tuple(map(np.concatenate, zip(*states, strict=True))), np.concatenate(answered)


def differs(first: Array, second: Array) -> Array:
    """For each run."""
    return np.abs(first - second).max(1) > _ROUNDING


def refuse_irregular(state: Columns, wrong: Array) -> NotSolvableError:
    return NotSolvableError(
        "The check for determinism failed: the policy gave two different answers to the state "
        f"{[int(entry[wrong.argmax()]) for entry in state]}. It acts at random or has a memory, so "
        f"only simulation can evaluate it. {_ADVICE}"
    )


def check_deterministic(policy: PolicyAdapter) -> None:
    """Raise `NotSolvableError` unless it answers as a function of the state, where it goes."""
    policy.check_memoryless()
    if not policy.trusted:
        check_repeats(policy, *visits(policy))


def check_repeats(
    policy: PolicyAdapter, state: Columns, answers: Array, thorough: bool = True
) -> None:
    """Ask again, shuffled and in batches of other sizes. Other answers raise `NotSolvableError`;
    or `InputError` if they depend on the batch, since a simulation would then be wrong too."""
    generator, calls = np.random.default_rng(1), _CALLS if thorough else _CALLS[:1]
    sizes = [size for size, number in calls for _ in range(number)]
    order = np.resize(generator.permutation(len(answers)), sum(sizes))
    for batch in np.split(generator.permutation(order), np.cumsum(sizes)[:-1]):
        asked = tuple(entry[batch] for entry in state), len(batch)
        try:
            again = policy.answer(*asked)
        except (ValueError, TypeError, IndexError, RuntimeError) as error:
            message = f"The policy fails on a batch of another size ({error}). {_ADVICE}"
            raise InputError(message) from error
        wrong = differs(again, answers[batch])
        if wrong.sum() > max(len(batch) / _ANSWERS_A_TIE, _FEW_TIES) and not any(
            differs(policy.answer(*asked), again).any() for _ in range(3)
        ):
            raise InputError(
                "The policy's action depends on more than the observation: on its place in the "
                f"batch, on the rest of the batch, or on earlier calls. {_ADVICE}"
            )
        if wrong.any():
            raise refuse_irregular(asked[0], wrong)
