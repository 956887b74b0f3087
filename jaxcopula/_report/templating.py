"""HTML from the templates, in which a user's text stays text."""

import jinja2

from jaxcopula._report.printed import shown


def render(template: str, **context: object) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters["shown"] = shown
    return environment.get_template(template).render(**context)
