"""The commands `train` and `evaluate`."""

import time
from dataclasses import fields
from pathlib import Path
from typing import Annotated

from typer import Option

from perishgym.cli import shared
from perishgym.cli.shared import Agent, AgentOptions, Env, Instance, Json, Seed, Sets, app, show
from perishgym.display.tables import Table, percent_text, range_text, value_text
from perishgym.system.storage import check_writable, write_text


@app.command()
def train(
    env: Env,
    agent: Annotated[str, Option(help="The agent; see `perishgym list`.")],
    out: Annotated[Path, Option(help="Save the policy to this .npz file.")],
    instance: Instance = None,
    sets: Sets = None,
    options: AgentOptions = None,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Tune or train an agent, and save it. A learner's curve is saved beside it."""
    from perishgym.agents.registry import AGENTS, check_agent

    model, inputs = shared.model_from(env, instance, sets), shared.input_files(env, sets)
    settings, files = shared.parse_pairs(options), [out]
    if AGENTS[check_agent(agent, model)].kind == "learner" and settings.setdefault("curve", True):
        files += [out.with_name(f"{out.stem}-curve.{ending}") for ending in ("csv", "png")]
    for file in files:
        check_writable(file, *inputs)
    began = time.perf_counter()
    policy = shared.train_agent(model, agent, seed, settings)
    seconds = time.perf_counter() - began
    policy.save(out)
    if curve := policy.notes.get("curve"):
        from perishgym.display import plots

        write_text(files[1], Table(list(curve[0]), [list(point.values()) for point in curve]).csv())
        plots.save_figure(plots.curve_figure({agent: curve}), files[2])
    written = [str(file) for file in files]
    document = {
        "agent": agent,
        "seconds": seconds,
        "parameters": policy.parameters,
        "files": written,
    }
    tuned = f" {policy.parameters}" if policy.parameters and not curve else ""
    show(
        as_json, document, f"Fitted {agent}{tuned} in {seconds:.1f} s. Wrote {', '.join(written)}."
    )


@app.command()
def evaluate(
    env: Env,
    instance: Instance = None,
    sets: Sets = None,
    agent: Agent = None,
    policy: shared.PolicyFile = None,
    options: AgentOptions = None,
    method: Annotated[str, Option(help="auto, exact or simulated.")] = "auto",
    runs: Annotated[int, Option(min=2, help="The number of simulated runs.")] = 10_000,
    precision: Annotated[
        float | None, Option(help="Simulate until within this share, like 0.001.")
    ] = None,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Score one policy: its value, its gap to the optimum, and its KPIs."""
    from perishgym import evaluation
    from perishgym.agents.log import shown_to

    model = shared.model_from(env, instance, sets)
    chosen = shared.policy_from(model, agent, policy, seed, options)
    report = evaluation.evaluate(
        shown_to(chosen, model), chosen, method=method, runs=runs, precision=precision, seed=seed
    )
    gaps = report.gap_range_percent
    between = (
        gaps
        and f"{value_text(report.best_known)} (best known) to {value_text(report.bound)} (bound)"
    )
    rows = [
        [f"value ({report.method})", value_text(report.value, report.interval)],
        ["optimal value", value_text(report.optimal) or between or "unknown"],
        ["gap", percent_text(report.gap_percent, 3) or (gaps and range_text(gaps)) or "unknown"],
        *([name.replace("_", " "), f"{value:.4f}"] for name, value in report.kpis.items()),
    ]
    document = {f.name: getattr(report, f.name) for f in fields(report) if f.name != "simulation"}
    document["gap_range_percent"] = gaps
    why = f"\n\nWhy the value is simulated: {report.reason}" if report.reason else ""
    show(as_json, document, Table([chosen.agent, ""], rows).text() + why)
