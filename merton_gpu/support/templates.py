"""HTML from the files of templates/. All text is escaped."""

from functools import cache
from typing import Any


@cache
def _environment() -> Any:
    import jinja2

    loader, undefined = jinja2.PackageLoader("merton_gpu"), jinja2.StrictUndefined
    return jinja2.Environment(loader=loader, autoescape=True, undefined=undefined, trim_blocks=True, lstrip_blocks=True)


def render(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(values)
