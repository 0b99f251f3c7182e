"""Your own agent against the leaderboard.

The result file holds each policy as a table of actions, so anyone can score it again without
running the submitter's code.
"""

import base64
import json
import sys
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from statistics import fmean
from typing import Any

import gymnasium
import numpy as np

from perishgym.agents.catalogue import AGENTS, check_agent
from perishgym.agents.training import train
from perishgym.display.tables import Table, one_line, percent_text, value_text
from perishgym.envs.unwrapping import model_of
from perishgym.errors import InputError
from perishgym.evaluation.actors import Actor, tabulate
from perishgym.evaluation.exact import listable
from perishgym.evaluation.report import assess
from perishgym.evaluation.stored import FINITE, gap_percent
from perishgym.evaluation.subjects import subject_of
from perishgym.evaluation.views import INVALID
from perishgym.leaderboard.entries import (
    provenance,
    release_compiled_code,
    reported,
    scoring,
)
from perishgym.leaderboard.rows import Row, rows_for
from perishgym.leaderboard.suites import select
from perishgym.models.base import Model
from perishgym.models.registry import build
from perishgym.policy import Policy, tabulated
from perishgym.system.storage import FORMAT_VERSION, PathLike, check_version, write_text
from perishgym.system.text import read_text

_TIE = 1e-4  # percent
_LARGEST_TABLE = 200_000  # states a period


@dataclass(frozen=True)
class SuiteResult:
    """`rank` of `ranked` is by mean gap, among the agents that cover the whole suite."""

    agent: str
    suite: str
    mean_gap_percent: float
    worst_gap_percent: float
    rank: int
    ranked: int
    results: list[Row] = field(repr=False)

    def __str__(self) -> str:
        lines = [
            [
                r["env"],
                r["instance"],
                value_text(r["value"], r.get("interval")),
                percent_text(r["gap_percent"]),
                f"{r['rank']} of {r['ranked']}",
            ]
            for r in self.results
        ]
        table = Table(["env", "instance", "value", "gap", "rank"], lines).text()
        return (
            f"{table}\n\n{one_line(self.agent)}: rank {self.rank} of {self.ranked} "
            f"on {self.suite}, mean gap {self.mean_gap_percent:.2f}%, "
            f"worst gap {self.worst_gap_percent:.2f}%"
        )

    def save(self, path: PathLike) -> None:
        """Write the JSON file that `perishgym leaderboard verify` scores again."""
        document = {"format_version": FORMAT_VERSION} | vars(self) | provenance()
        write_text(path, json.dumps(document, indent=1) + "\n")


def _table_range(model: Model) -> Model:
    return model.widened() or model


def _pack(model: Model, actor: Actor) -> str:
    actions = tabulate(_table_range(model), actor)
    return base64.b64encode(zlib.compress(actions.astype("<i2").tobytes())).decode()


def unpack(model: Model, packed: str) -> Policy:
    model = _table_range(model)
    shape = model.periods, model.listing().size
    try:
        data = zlib.decompressobj().decompress(base64.b64decode(packed), 2 * shape[0] * shape[1])
        actions = np.frombuffer(data, "<i2").reshape(shape)
    except (ValueError, TypeError, zlib.error) as error:
        raise InputError(f"A policy for {model.name} in the file is damaged ({error}).") from None
    if not INVALID <= actions.min() <= actions.max() < model.num_actions:
        raise InputError(f"A policy for {model.name} in the file has actions outside the space.")
    return tabulated("submitted", model, actions)


def standing(row: Row, value: float) -> Row:
    """The gap and the rank of a value on an instance's board."""
    gap = gap_percent(value, row["best_known"])
    assert gap is not None
    ahead = sum(rival["gap_percent"] < gap - _TIE for rival in row["agents"])
    return {"gap_percent": gap, "rank": ahead + 1, "ranked": len(row["agents"]) + 1}


def _result(row: Row, made: Any) -> Row:
    model = build(row["env"], row["instance"])
    env, policy = made if isinstance(made, tuple) and len(made) == 2 else (model, made)
    subject = subject_of(env, policy)
    if not subject.model.built_in or subject.model.fingerprint != model.fingerprint:
        raise InputError(
            f"The environment that came back with the policy is not {row['env']} "
            f"{row['instance']}. Wrap the one that you are given, and leave its model as it is."
        )
    how = scoring(model)
    runs = None if subject.env.foreign else how["runs"]
    report, frozen = assess(subject, how["method"], runs, seed=0, progress=False)
    small = listable(model, _LARGEST_TABLE)
    packed = _pack(model, frozen) if frozen and small and not frozen.stochastic else None
    identity = {"env": row["env"], "instance": row["instance"], "hash": model.fingerprint}
    figures = reported(report) | standing(row, report.value)
    return identity | figures | {"kpis": report.kpis, "policy": packed}


def _mean_gaps(rows: list[Row]) -> list[float]:
    """Of each agent that is on every row, and of each row's best heuristic."""
    boards = [{agent["name"]: agent["gap_percent"] for agent in row["agents"]} for row in rows]
    for board in boards:
        board["best heuristic"] = min(g for n, g in board.items() if AGENTS[n].kind == "heuristic")
    everywhere = set.intersection(*map(set, boards))
    return [fmean(board[name] for board in boards) for name in everywhere]


def summary(rows: list[Row], gaps: list[float]) -> Row:
    """The figures of a `SuiteResult`, from the gap on each row."""
    rivals = _mean_gaps(rows)
    return {
        "mean_gap_percent": fmean(gaps),
        "worst_gap_percent": max(gaps),
        "rank": 1 + sum(rival < fmean(gaps) - _TIE for rival in rivals),
        "ranked": len(rivals) + 1,
    }


def benchmark(
    agent: str | Callable[[Any], Any],
    suite: str = "core",
    *,
    name: str | None = None,
    env: str | None = None,
    seed: int = 0,
    progress: bool = True,
) -> SuiteResult:
    """Score an agent on a suite, print its ranks, and return them.

    Args:
        agent: a bundled agent's name, or a function that takes a Gymnasium environment and
            returns a policy for it, or the pair `(wrapped_env, policy)`.
        suite: "core" or "all".
        name: the agent's name in the result.
        env: only this family's part of the suite.
        seed: the seed of a bundled agent.
        progress: print progress on standard error, and the ranks on standard output.
    """
    if not (isinstance(agent, str) or callable(agent)):
        raise InputError(f"agent is a name, or a function from an environment to a policy: {agent}")
    rows, results = rows_for(select(env, None, suite)), []
    if isinstance(agent, str):
        for row in rows:
            check_agent(agent, build(row["env"], row["instance"]))
    for number, row in enumerate(rows, 1):
        if progress:
            print(f"[{number}/{len(rows)}] {row['env']} {row['instance']}", file=sys.stderr)
        made = gymnasium.make(f"perishgym/{row['env']}", instance=row["instance"])
        if suite == "all":
            release_compiled_code(model_of(made))
        policy = (
            train(made, agent, seed=seed, progress=progress)
            if isinstance(agent, str)
            else agent(made)
        )
        results.append(_result(row, policy))
    figures = summary(rows, [result["gap_percent"] for result in results])
    name = name or (agent if isinstance(agent, str) else getattr(agent, "__name__", "agent"))
    scope = suite if env is None else f"{suite}/{rows[0]['env']}"
    outcome = SuiteResult(str(name), scope, **figures, results=results)
    if progress:
        print(outcome)
    return outcome


def read_result(path: PathLike) -> SuiteResult:
    try:
        document = json.loads(read_text(path))
        check_version(path, document["format_version"])
        result = SuiteResult(**{key: document[key] for key in SuiteResult.__dataclass_fields__})
        suite, _, env = result.suite.partition("/")
        if [(r["env"], r["instance"]) for r in result.results] != select(env or None, None, suite):
            raise ValueError(f"its instances are not those of {result.suite}")
        for row in result.results:
            row |= {key: FINITE(f"{key} in {path}", row[key]) for key in ("value", "gap_percent")}
            row |= {"method": str(row["method"]), "hash": str(row["hash"]), "policy": row["policy"]}
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is not the result of a perishgym benchmark ({error}).") from None
    return result


def as_entries(result: SuiteResult) -> list[Row]:
    """Entries to show beside the stored ones. A name cannot pass for a bundled agent's."""
    name = f"{result.agent} (submitted)" if str(result.agent) in AGENTS else str(result.agent)
    kept = ("env", "instance", "value", "method", "hash")
    return [
        {k: row[k] for k in kept} | {"agent": name, "submitted": True} for row in result.results
    ]
