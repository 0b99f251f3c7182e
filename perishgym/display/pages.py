"""Self-contained HTML pages. Jinja escapes every value, so users' text stays text."""

import jinja2


def render_page(template: str, **values: object) -> str:
    loader = jinja2.PackageLoader("perishgym.display", ".")
    environment = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined
    )
    return environment.get_template(template).render(**values)
