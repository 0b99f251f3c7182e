"""The planner's templates, which extend the package's base page. Jinja escapes every value."""

from typing import Any

import jinja2


def render(template: str, **values: Any) -> str:
    packages = ("perishgym.planning.reports", "perishgym.display")
    loader = jinja2.ChoiceLoader([jinja2.PackageLoader(package, ".") for package in packages])
    environment = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined
    )
    return environment.get_template(template).render(**values)
