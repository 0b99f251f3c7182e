"""`benchmark`: your own agent on a suite, against the leaderboard."""

import inspect
import json
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from perishgym.agents.catalogue import AGENTS, check_agent
from perishgym.agents.training import model_use, train
from perishgym.display.tables import MODEL_USES
from perishgym.envs.budget import STEPS
from perishgym.errors import InputError
from perishgym.evaluation.exact import listable
from perishgym.evaluation.reference.stored import RESULTS_VERSION
from perishgym.evaluation.report import assess
from perishgym.evaluation.subjects import Subject
from perishgym.leaderboard import contests, submissions
from perishgym.leaderboard.entries import PRECISION, release_compiled_code, reported, scoring
from perishgym.leaderboard.rows import Row, rows_for
from perishgym.leaderboard.submissions import SuiteResult, runs_of
from perishgym.leaderboard.suites import select, view_of
from perishgym.models import fields
from perishgym.models.registry import build
from perishgym.system.storage import PathLike, check_writable, write_text

_LARGEST_TABLE = 200_000  # states a period


def _takes_seed(make_agent: Callable[..., Any], asked: bool) -> bool:
    """A default of its own stands, unless a seed was asked for."""

    def accepts(**keywords: int) -> bool:
        try:
            return bool(inspect.signature(make_agent).bind(None, **keywords))
        except (TypeError, ValueError):
            return False

    return accepts(seed=0) and (asked or not accepts())


def _scoring(subject: Subject) -> Row:
    """Other libraries' wrappers and recurrent networks are slow, so they get fewer runs."""
    how = scoring(subject.model)
    if subject.env.foreign:
        return how | {"runs": None, "precision": None}
    if subject.player.slow:
        return how | {"runs": 256, "precision": 3 * PRECISION}
    return how


@dataclass
class _Entrant:
    make: Callable[[Any, int], Any]
    view: str | None
    steps: int | None
    use: str  # of the model, where there is no budget to tell
    progress: bool
    trained: dict[int, Any] = field(default_factory=dict)

    def run(self, row: Row, seed: int) -> Row:
        """Train, or take the family's one policy; and score it."""
        if self.view != "unseen" or self.trained.get(seed, [None])[0] != row["env"]:
            given = contests.environment(row["env"], row["instance"], self.view, self.steps)
            made, budget = self.make(given, seed), given.unwrapped.budget
            self.trained[seed] = row["env"], given, made, budget.model_use if budget else self.use
        (_, given, made, use), model = self.trained[seed], build(row["env"], row["instance"])
        subject = contests.entered(row["env"], row["instance"], self.view, made)
        report, frozen = assess(subject, **_scoring(subject), seed=0, progress=self.progress)
        tabled = (
            frozen if listable(model, _LARGEST_TABLE) and frozen and not frozen.stochastic else None
        )
        used = {"steps_used": self.steps - given.steps_left} if self.steps else {}
        return (
            reported(report)
            | used
            | {
                "gap_percent": submissions.gap_on(row, report.value),
                "seed": seed,
                "model_use": use,
                "kpis": report.kpis,
                "policy": tabled and submissions.pack(model, tabled),
            }
        )

    def result(self, row: Row, seeds: range) -> Row:
        runs, model = [self.run(row, seed) for seed in seeds], build(row["env"], row["instance"])
        identity = {"env": row["env"], "instance": row["instance"], "hash": model.fingerprint}
        if len(runs) == 1:
            return identity | runs[0]
        method = "exact" if all(run["method"] == "exact" for run in runs) else "simulated"
        kpis = {k: sum(run["kpis"][k] for run in runs) / len(runs) for k in runs[0]["kpis"]}
        mean = submissions.standing(row, runs) | {"method": method, "kpis": kpis, "policy": None}
        return identity | mean | {"seeds": runs}


def _resumed(file: Path, job: Row, rows: list[Row]) -> list[Row]:
    advice = "Delete it to start again, or save under another name."
    try:
        document = submissions.read_document(file)
        done = [(r["env"], r["instance"], r["hash"]) for r in document["results"]]
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{file} is not an unfinished benchmark ({error}). {advice}") from None
    for key, value in job.items():
        if document.get(key) != value:
            raise InputError(
                f"{file} is of a run with {key} {document.get(key)!r}, not {value!r}. {advice}"
            )
    models = (build(row["env"], row["instance"]) for row in rows[: len(done)])
    if done != [
        (m.name, row["instance"], m.fingerprint) for m, row in zip(models, rows, strict=False)
    ]:
        raise InputError(f"{file} holds other instances than {job['suite']} has. {advice}")
    print(f"Resuming from {file}, with {len(done)} of {len(rows)} done.", file=sys.stderr)
    return list(document["results"])


def _entrant(
    agent: Any, rows: list[Row], view: str | None, steps: int | None, seeded: bool, progress: bool
) -> _Entrant:
    if isinstance(agent, str):
        for row in rows:
            model = build(row["env"], "varying" if view == "unseen" else row["instance"])
            check_agent(agent, model, view == "hidden-ages")
        if steps and not AGENTS[agent].on_a_budget:
            able = ", ".join(name for name, each in AGENTS.items() if each.on_a_budget)
            raise InputError(f"{agent} needs the model, so it takes no steps. These do: {able}.")
        bundled = partial(train, agent=agent, progress=progress)
        use = model_use(agent, {})
        return _Entrant(lambda env, seed: bundled(env, seed=seed), view, steps, use, progress)
    if not callable(agent):
        raise InputError(f"agent is a name, or a function from an environment to a policy: {agent}")
    if _takes_seed(agent, seeded):
        return _Entrant(lambda env, seed: agent(env, seed=seed), view, steps, "unknown", progress)
    return _Entrant(lambda env, seed: agent(env), view, steps, "unknown", progress)


def benchmark(
    agent: str | Callable[..., Any],
    suite: str = "core",
    *,
    name: str | None = None,
    env: str | None = None,
    seed: int = 0,
    seeds: int | None = None,
    steps: int | None = None,
    out: PathLike | None = None,
    progress: bool = True,
) -> SuiteResult:
    """Score an agent on a suite, print its ranks, and return them.

    Args:
        agent: a bundled agent's name, or a function that takes a Gymnasium environment and
            returns a policy for it, or the pair `(wrapped_env, policy)`.
        suite: "core", "hard", "hidden-ages", "unseen" or "all".
        name: the agent's name in the result.
        env: only this family's part of the suite.
        seed: the first seed. A function that takes `seed` is passed it.
        seeds: train this many times, with consecutive seeds.
        steps: the budget of each training. `env.steps_left` counts it down, for all copies of the
            environment together, and one step more raises `BudgetError`.
        out: save the result to this file. Until then, each finished instance is kept beside it,
            and the same call goes on from there.
        progress: print progress on standard error, and the ranks on standard output.
    """
    seed, steps = fields.SEED("seed", seed), fields.optional(STEPS)("steps", steps)
    count = fields.optional(fields.whole(1, 10_000))("seeds", seeds) or 1
    instances, view = select(env, None, suite), view_of(suite)
    if not instances:
        raise InputError(f"The suite {suite} has no instance of {env}.")
    rows = rows_for(instances, None, view, steps)
    entrant = _entrant(agent, rows, view, steps, seeds is not None or seed > 0, progress)
    name = name or (agent if isinstance(agent, str) else getattr(agent, "__name__", "agent"))
    scope = suite if env is None else f"{suite}/{rows[0]['env']}"
    job: Row = {"agent": str(name), "suite": scope, "seeds": count, "steps": steps}
    part = None if out is None else Path(f"{check_writable(out)}.unfinished")
    results = _resumed(part, job | {"seed": seed}, rows) if part and part.exists() else []
    began, first = time.monotonic(), len(results)
    for done, row in enumerate(rows[first:], first):
        if progress:
            minutes = (time.monotonic() - began) / 60 * (len(rows) - done) / max(done - first, 1)
            left = f", about {minutes:.0f} min left" * (minutes >= 1)
            print(f"[{done + 1}/{len(rows)}] {row['env']} {row['instance']}{left}", file=sys.stderr)
        if suite == "all":
            release_compiled_code(build(row["env"], row["instance"]))
        results.append(entrant.result(row, range(seed, seed + count)))
        one_policy_goes_on = view == "unseen" and row["env"] in (r["env"] for r in rows[done + 1 :])
        if part and not one_policy_goes_on:
            document = {"format_version": RESULTS_VERSION, "seed": seed, "results": results}
            write_text(part, json.dumps(job | document))
    runs = [run for result in results for run in runs_of(result)]
    use = max((run["model_use"] for run in runs), key=list(MODEL_USES).index)
    rows = rows_for(instances, None, view, submissions.track(steps, use))
    results = [
        r | submissions.standing(row, runs_of(r)) for r, row in zip(results, rows, strict=True)
    ]
    used = {
        "steps_used": max(run["steps_used"] for run in runs) if steps else None,
        "model_use": use,
    }
    outcome = SuiteResult(**job, **submissions.summary(rows, results), **used, results=results)
    if out and part:
        outcome.save(out)
        part.unlink()
    if progress:
        print(outcome)
    return outcome
