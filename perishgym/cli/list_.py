"""The command `list`."""

import textwrap

from perishgym.cli import shared
from perishgym.cli.shared import Json, app, show
from perishgym.display.tables import Table


@app.command("list")
def list_(env: shared.OptionalEnv = None, as_json: Json = False) -> None:
    """List the families and agents, or one family's instances and keywords."""
    from perishgym.agents.registry import AGENTS
    from perishgym.models.registry import families

    model = None if env is None else shared.model_from(env, None, None)
    chosen = list(families().values()) if model is None else [type(model)]
    document = [{"env": f.name, "instance": name} for f in chosen for name in f.instances]
    if model is None:
        rows: list[list[object]] = [
            [f.name, len(f.instances), (f.__doc__ or "").partition("\n")[0]] for f in chosen
        ]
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
