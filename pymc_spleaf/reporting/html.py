"""Renders the Jinja templates, with autoescaping."""

import base64
from functools import cache
from importlib.metadata import version
from typing import Any

import jinja2


def _to_data_url(png: bytes) -> str:
    return f"data:image/png;base64,{base64.b64encode(png).decode()}"


@cache
def _get_environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("pymc_spleaf.reporting"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["data_url"] = _to_data_url
    environment.tests["instance_of"] = lambda value, name: type(value).__name__ == name
    environment.globals["version"] = version("pymc_spleaf")
    return environment


def render_template(template_name: str, **context: Any) -> str:
    """Render a template. One that extends base.html requires `title` in `context`."""
    return _get_environment().get_template(template_name).render(context)
