"""The `plot` commands."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from perishgym.cli import shared
from perishgym.cli.shared import AgentOptions, Env, Instance, PolicyFile, Seed, Sets
from perishgym.errors import InputError

plot = typer.Typer(help="Draw a policy, a run, regret or learning curves.", no_args_is_help=True)
shared.app.add_typer(plot, name="plot")

Out = Annotated[Path, Option(help="A .png, .svg or .pdf file.")]
Agent = Annotated[str | None, Option(help="An agent to fit first; by default the optimal one.")]


def _model_and_policy(
    env: str, instance: str | None, sets: list[str] | None, out: Path, *choice: Any
) -> tuple[Any, Any]:
    """The model and the policy to draw."""
    from perishgym.display.plots import check_picture_path
    from perishgym.evaluation.adapters.choosing import adapt

    agent, file, seed, options = choice
    model = shared.model_from(env, instance, sets)
    check_picture_path(out, file, *shared.input_files(env, sets))
    policy = shared.policy_from(model, agent or (None if file else "optimal"), file, seed, options)
    adapt(model, policy)  # refuses a policy that was made for another shape of model
    return model, policy


def _save(figure: Any, out: Path) -> None:
    from perishgym.display.plots import save_figure

    save_figure(figure, out)
    print(f"Wrote {out}.")


@plot.command("policy")
def plot_policy(
    env: Env,
    instance: Instance = None,
    sets: Sets = None,
    agent: Agent = None,
    policy: PolicyFile = None,
    options: AgentOptions = None,
    difference: Annotated[bool, Option("--difference", help="Compare with the optimum.")] = False,
    x: Annotated[int | None, Option("--x", help="The observation's entry to draw across.")] = None,
    y: Annotated[int | None, Option("--y", help="The entry to draw upwards.")] = None,
    at: Annotated[str | None, Option(help="An observation that fixes the other entries.")] = None,
    seed: Seed = 0,
    out: Out = Path("policy.png"),
) -> None:
    """A heat map of the orders."""
    from perishgym.display.plots import policy_figure

    model, chosen = _model_and_policy(env, instance, sets, out, agent, policy, seed, options)
    optimal = shared.train_agent(model, "optimal", seed, {}) if difference else None
    others = shared.parse_numbers("--at", at) or None
    _save(policy_figure(model, chosen.agent, chosen, optimal, (x, y), others), out)


@plot.command("run")
def plot_run(
    env: Env,
    instance: Instance = None,
    sets: Sets = None,
    agent: Agent = None,
    policy: PolicyFile = None,
    options: AgentOptions = None,
    periods: Annotated[int | None, Option(min=1, max=2000, help="By default 60.")] = None,
    seed: Seed = 0,
    out: Out = Path("run.png"),
) -> None:
    """One run over time: stock by age, orders, waste and shortage."""
    from perishgym.display.plots import run_figure

    model, chosen = _model_and_policy(env, instance, sets, out, agent, policy, seed, options)
    _save(run_figure(model, chosen.agent, chosen, periods, seed), out)


@plot.command("regret")
def plot_regret(
    env: Env,
    instance: Instance = None,
    sets: Sets = None,
    agent: shared.Agent = None,
    policy: PolicyFile = None,
    options: AgentOptions = None,
    seed: Seed = 0,
    out: Out = Path("regret.png"),
) -> None:
    """The states in which a policy loses most against the optimum."""
    from perishgym.agents.log import shown_to
    from perishgym.display.plots import check_picture_path, regret_figure
    from perishgym.evaluation.exact.regret import regret

    model = shared.model_from(env, instance, sets)
    check_picture_path(out, policy, *shared.input_files(env, sets))
    chosen = shared.policy_from(model, agent, policy, seed, options)
    _save(regret_figure(model, chosen.agent, regret(shown_to(chosen, model), chosen)), out)


@plot.command("curve")
def plot_curve(
    policies: Annotated[list[Path], Argument(help="Policies that `train` saved.")],
    out: Out = Path("curve.png"),
) -> None:
    """Learning curves: the gap against steps and time."""
    from perishgym.display.plots import check_picture_path, curve_figure

    check_picture_path(out, *policies)
    curves = {str(file): shared.load_policy(file).notes.get("curve") for file in policies}
    for file, curve in curves.items():
        if not curve:
            raise InputError(f"{file} holds no learning curve. Train a learner with curve=true.")
    _save(curve_figure(curves), out)
