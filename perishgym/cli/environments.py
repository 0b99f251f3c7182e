"""The commands `list`, `solve`, `train`, `evaluate` and `benchmark`."""

import importlib
import logging
import os
import sys
import textwrap
import time
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from perishgym.cli import shared
from perishgym.cli.shared import Agent, AgentOptions, Env, Instance, Json, Seed, Sets, app, show
from perishgym.errors import InputError
from perishgym.storage import check_writable, write_text
from perishgym.tables import Table, percent_text, value_text


@app.command("list")
def list_(env: shared.OptionalEnv = None, as_json: Json = False) -> None:
    """List the families and agents, or one family's instances and keywords."""
    from perishgym.agents.catalogue import AGENTS
    from perishgym.models.registry import families

    model = None if env is None else shared.model_from(env, None, None)
    chosen = list(families().values()) if model is None else [type(model)]
    document = [{"env": f.name, "instance": name} for f in chosen for name in f.instances]
    if model is None:
        rows = [[f.name, len(f.instances), f.__doc__] for f in chosen]
        agents = [[name, agent.kind, agent.scope.description] for name, agent in AGENTS.items()]
        parts = [Table(["family", "instances", ""], rows), Table(["agent", "kind", "for"], agents)]
        show(as_json, document, "\n\n".join(table.text() for table in parts))
    else:
        keywords = [[k, textwrap.shorten(str(v), 70)] for k, v in model.parameters.items()]
        names = textwrap.fill("  ".join(model.instances), 100, break_on_hyphens=False)
        show(
            as_json,
            document,
            f"{Table(['keyword', 'value'], keywords).text()}\n\nInstances:\n{names}",
        )


def _join_processes(coordinator: str | None, count: int | None, index: int | None) -> None:
    given = [option is not None for option in (coordinator, count, index)]
    in_slurm = "SLURM_STEP_NODELIST" in os.environ and int(os.environ.get("SLURM_NTASKS", 1)) > 1
    if any(given) and not all(given) and not in_slurm:
        raise InputError("Give --coordinator, --num-processes and --process-id together.")
    if count is not None and index is not None and index >= count:
        raise InputError(f"--process-id must be from 0 to {count - 1}, not {index}.")
    if coordinator is not None and not coordinator.rpartition(":")[2].isdigit():
        raise InputError(f"--coordinator must be HOST:PORT, not {coordinator!r}.")
    if any(given) or in_slurm:
        import jax

        # The CPU collectives greet on standard output, which belongs to the result.
        sys.stdout = os.fdopen(os.dup(1), "w")
        os.dup2(2, 1)
        jax.distributed.initialize(coordinator, count, index, coordinator_bind_address=coordinator)


def _quieten_orbax() -> None:
    """A failed save is raised, and gets one message. Orbax also logs it, and its other writes then
    report to an event loop that has closed."""
    logging.getLogger("absl").setLevel(logging.CRITICAL)

    def report(problem: Any) -> None:
        if "Event loop is closed" not in str(problem.exc_value):
            sys.__unraisablehook__(problem)

    sys.unraisablehook = report


@app.command()
def solve(
    env: Env,
    instance: Instance = None,
    sets: Sets = None,
    out: Annotated[Path | None, Option(help="Save the solution to this .npz file.")] = None,
    checkpoint: Annotated[
        Path | None, Option(help="Save to, and resume from, this folder.")
    ] = None,
    tolerance: Annotated[float | None, Option(help="The relative width of the bounds.")] = None,
    max_iterations: Annotated[int, Option(help="Fail after this many sweeps.")] = 20_000,
    memory_limit_gb: Annotated[float | None, Option(help="Refuse a larger problem.")] = None,
    brute_force: Annotated[bool, Option("--brute-force", help="Enumerate every outcome.")] = False,
    coordinator: Annotated[str | None, Option(help="HOST:PORT of process 0.")] = None,
    num_processes: Annotated[
        int | None, Option(min=1, help="How many processes take part.")
    ] = None,
    process_id: Annotated[int | None, Option(min=0, help="This process's number.")] = None,
    as_json: Json = False,
) -> None:
    """Compute the optimal value and policy."""
    model = shared.model_from(env, instance, sets)
    if out:
        check_writable(out, *shared.input_files(env, sets))
    _join_processes(coordinator, num_processes, process_id)
    if checkpoint:
        _quieten_orbax()
    import jax

    from perishgym import solvers

    solution = solvers.solve(
        model,
        tolerance=tolerance,
        max_iterations=max_iterations,
        brute_force=brute_force,
        checkpoint=checkpoint,
        memory_limit_gb=memory_limit_gb,
    )
    text = (
        f"Optimal value {solution.value:.7g}, "
        f"between {solution.lower:.9g} and {solution.upper:.9g}\n"
        f"{solution.states:,} states, {solution.iterations} sweeps, {solution.seconds:.1f} s"
    )
    if out and jax.process_index() == 0:
        solution.save(out)
    show(as_json, solution.summary(), text)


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
    from perishgym.agents.catalogue import AGENTS, check_agent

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
        from perishgym import plots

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
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Score one policy: its value, its gap to the optimum, and its KPIs."""
    from perishgym import evaluation

    model = shared.model_from(env, instance, sets)
    chosen = shared.policy_from(model, agent, policy, seed, options)
    report = evaluation.evaluate(model, chosen, method=method, runs=runs, seed=seed)
    rows = [
        [f"value ({report.method})", value_text(report.value, report.interval)],
        ["optimal value", value_text(report.optimal) or "unknown"],
        ["gap", percent_text(report.gap_percent, 3) or "unknown"],
        *([name.replace("_", " "), f"{value:.4f}"] for name, value in report.kpis.items()),
    ]
    document = {name: value for name, value in vars(report).items() if name != "simulation"}
    show(as_json, document, Table([chosen.agent, ""], rows).text())


def _import_agent(reference: str) -> Any:
    if ":" not in reference:
        return reference
    module, _, name = reference.rpartition(":")
    sys.path.insert(0, str(Path.cwd()))
    try:
        maker = getattr(importlib.import_module(module.removesuffix(".py")), name, None)
    except (ImportError, ValueError, TypeError) as error:
        raise InputError(f"Cannot import {module!r} for --agent: {error}.") from None
    if not callable(maker):
        raise InputError(f"The module {module!r} has no function {name!r}.")
    return maker


@app.command()
def benchmark(
    env: shared.OptionalEnv = None,
    instance: Instance = None,
    sets: Sets = None,
    agents: Annotated[str | None, Option(help="A,B,…; by default all heuristics and ppo.")] = None,
    suite: Annotated[str | None, Option(help="Rank one --agent on core or all.")] = None,
    agent: Annotated[str | None, Option(help="For a suite: module:function, or a name.")] = None,
    name: Annotated[str | None, Option(help="For a suite: the agent's name in the result.")] = None,
    out: Annotated[Path | None, Option(help="For a suite: save the result as JSON.")] = None,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Solve ENV, fit each agent and rank them; or rank your own agent on a suite."""
    if suite is None and env is not None and not (agent or name or out):
        from perishgym.comparison import compare

        names = [part.strip() for part in (agents or "").split(",") if part.strip()]
        result = compare(shared.model_from(env, instance, sets), names, seed)
        rows = [
            [
                r["name"],
                value_text(r["value"], r["interval"]),
                percent_text(r["gap_percent"]),
                r["method"],
                f"{r['seconds']:.1f}",
            ]
            for r in result.agents
        ]
        table = Table(["agent", "value", f"gap to {result.gaps_to}", "method", "seconds"], rows)
        shared.warn([result.note] if result.note else [])
        return show(as_json, vars(result), table.text())
    if agent is None or instance or sets or agents:
        raise InputError("Give either ENV, with any --agents; or --suite and one --agent.")
    from perishgym.leaderboard import submissions

    if out:
        check_writable(out, agent.rpartition(":")[0].removesuffix(".py") + ".py")
    with redirect_stdout(sys.stderr if as_json else sys.stdout):
        ranked = submissions.benchmark(
            _import_agent(agent), suite or "core", name=name, env=env, seed=seed
        )
    if out:
        ranked.save(out)
    if as_json:
        results = [{k: v for k, v in row.items() if k != "policy"} for row in ranked.results]
        show(True, vars(ranked) | {"results": results}, "")
    return None
