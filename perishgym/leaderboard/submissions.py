"""The result of `benchmark`, and its file.

The file holds each policy as a table of actions, so anyone can score it again without running the
submitter's code.
"""

import base64
import json
import zlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from perishgym.agents.catalogue import AGENTS
from perishgym.display.tables import MODEL_USES, Table, gap_text, one_line, percent_text, value_text
from perishgym.envs.budget import STEPS
from perishgym.errors import InputError
from perishgym.evaluation.actors import Actor, tabulate
from perishgym.evaluation.reference.stored import FINITE, RESULTS_VERSION, gap_percent
from perishgym.evaluation.views import INVALID
from perishgym.leaderboard import rankings
from perishgym.leaderboard.entries import provenance
from perishgym.leaderboard.rows import LIMITED, Row, rows_for
from perishgym.leaderboard.suites import select, view_of
from perishgym.models import fields
from perishgym.models.base import Model
from perishgym.policy import Policy, tabulated
from perishgym.system.storage import PathLike, check_version, write_text
from perishgym.system.text import read_text

TIE = 1e-4  # percent


def runs_of(result: Row) -> list[Row]:
    """One for each seed of an instance's result."""
    return list(result.get("seeds", [result]))


def track(steps: int | None, model_use: str) -> int | None:
    """An agent that read the whole model is ranked with those that had no budget."""
    return None if model_use == "full" else steps


@dataclass(frozen=True)
class SuiteResult:
    """The result of `benchmark`.

    Attributes:
        rank: of `ranked`, by mean gap, among the agents of its track that cover the whole suite.
        results: one for each instance. With several seeds it holds their mean, and each under
            "seeds".
        iqm_gap_percent: the mean of the middle half of all gaps.
        mean_gap_interval: its 95% interval over seeds, or None for one seed.
        iqm_gap_interval: the same.
        steps: the budget of each training, or None.
        steps_used: the most that one training took of it.
        model_use: what the agent read of the model: "none", "structure", "full" or "unknown".
    """

    agent: str
    suite: str
    mean_gap_percent: float
    worst_gap_percent: float
    rank: int
    ranked: int
    results: list[Row] = field(repr=False)
    iqm_gap_percent: float | None = None
    mean_gap_interval: list[float] | None = None
    iqm_gap_interval: list[float] | None = None
    seeds: int = 1
    steps: int | None = None
    steps_used: int | None = None
    model_use: str = "unknown"

    @property
    def contest(self) -> tuple[str | None, int | None]:
        return view_of(self.suite.partition("/")[0]), track(self.steps, self.model_use)

    def board(self) -> list[Row]:
        """The stored rows of its suite and track."""
        return rows_for([(r["env"], r["instance"]) for r in self.results], None, *self.contest)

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
        text = (
            f"{Table(['env', 'instance', 'value', 'gap', 'rank'], lines).text()}\n\n"
            f"{one_line(self.agent)}: rank {self.rank} of {self.ranked} on {self.suite}, "
            f"mean gap {gap_text(self.mean_gap_percent, self.mean_gap_interval)}, "
            f"worst gap {self.worst_gap_percent:.2f}%"
        )
        if self.seeds > 1:
            middle = gap_text(self.iqm_gap_percent, self.iqm_gap_interval)
            text += f"\nInterquartile mean gap {middle}, over {self.seeds} seeds."
        if self.steps:
            text += f"\nIt took up to {self.steps_used:,} of {self.steps:,} steps."
            text += " It also read the model, so it is ranked without a budget." * (
                not self.contest[1]
            )
        return text

    def save(self, path: PathLike) -> None:
        """Write the JSON file that `perishgym leaderboard verify` scores again."""
        document = {"format_version": RESULTS_VERSION} | vars(self) | provenance()
        write_text(path, json.dumps(document, indent=1) + "\n")

    def plot(self, path: PathLike) -> None:
        """Draw its performance profile beside those of the best stored agents of its track."""
        from perishgym.display import plots

        own = [[run["gap_percent"] for run in runs_of(result)] for result in self.results]
        rivals = [agent for agent in rankings.ranking(self.board()) if agent["name"] != self.agent]
        profiles = {self.agent: rankings.profile(own)} | {
            a["name"]: a["profile"] for a in rivals[:5]
        }
        plots.save_figure(plots.profile_figure(rankings.THRESHOLDS, profiles), path)


def _table_range(model: Model) -> Model:
    return model.widened() or model


def pack(model: Model, actor: Actor) -> str:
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


def gap_on(row: Row, value: float) -> float:
    gap = gap_percent(value, row["best_known"])
    assert gap is not None
    return gap


def standing(row: Row, runs: list[Row]) -> Row:
    """The mean value of these runs, with its gap and its rank on an instance's board."""
    value = float(np.mean([run["value"] for run in runs]))
    gap = gap_on(row, value)
    ahead = sum(rival["gap_percent"] < gap - TIE for rival in row["agents"])
    return {"value": value, "gap_percent": gap, "rank": ahead + 1, "ranked": len(row["agents"]) + 1}


def summary(rows: list[Row], results: list[Row]) -> Row:
    """The figures of a `SuiteResult`, from the values of its results."""
    pairs = zip(rows, map(runs_of, results), strict=True)
    own = rankings.summarise([[gap_on(row, run["value"]) for run in runs] for row, runs in pairs])
    rivals = [agent["mean_gap_percent"] for agent in rankings.ranking(rows)]
    ahead = sum(rival < own["mean_gap_percent"] - TIE for rival in rivals)
    return own | {"rank": ahead + 1, "ranked": len(rivals) + 1}


def read_document(path: PathLike) -> dict[str, Any]:
    """A result or a part of one, with its rows checked."""
    document = dict(json.loads(read_text(path)))
    check_version(path, document["format_version"], RESULTS_VERSION)
    for row in document["results"]:
        row["hash"] = str(row["hash"])
        for run in [
            row,
            *fields.listed(lambda _, run: run, 1, 10_000)(f"seeds in {path}", runs_of(row)),
        ]:
            run |= {key: FINITE(f"{key} in {path}", run[key]) for key in ("value", "gap_percent")}
            run |= {"method": str(run["method"]), "policy": run["policy"]}
    return document


def read_result(path: PathLike) -> SuiteResult:
    try:
        document = read_document(path)
        result = SuiteResult(
            **{k: v for k, v in document.items() if k in SuiteResult.__annotations__}
        )
        fields.optional(STEPS)(f"steps in {path}", result.steps)
        fields.choice(*MODEL_USES)(f"model_use in {path}", result.model_use)
        suite, _, env = result.suite.partition("/")
        wanted = select(env or None, None, suite)
        if document["format_version"] == 1:
            wanted = [each for each in wanted if not each[1].startswith(("shop-", "unseen-"))]
        if [(r["env"], r["instance"]) for r in result.results] != wanted:
            raise ValueError(f"its instances are not those of {result.suite}")
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is not the result of a perishgym benchmark ({error}).") from None
    return result


def as_entries(result: SuiteResult) -> list[Row]:
    """Entries to show beside the stored ones. A name cannot pass for a bundled agent's."""
    name, (view, steps) = str(result.agent), result.contest
    name += " (submitted)" * (name in {*AGENTS, "bound", LIMITED, rankings.BEST_HEURISTIC})
    shared = {"agent": name, "submitted": True, "model_use": result.model_use}
    shared |= {"view": view, "steps": steps}
    return [
        {k: row[k] for k in ("env", "instance", "hash")}
        | {k: run[k] for k in ("value", "method")}
        | shared
        for row in result.results
        for run in runs_of(row)
    ]
