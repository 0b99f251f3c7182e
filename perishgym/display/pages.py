"""Self-contained HTML pages. Jinja escapes every value, so users' text stays text."""

import jinja2


def render_page(template: str, package: str = "perishgym.display", /, **values: object) -> str:
    """`template` lies in `package`, and may extend the base page here."""
    homes = package, "perishgym.display"
    loader = jinja2.ChoiceLoader([jinja2.PackageLoader(home, ".") for home in homes])
    environment = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined
    )
    return environment.get_template(template).render(**values)
