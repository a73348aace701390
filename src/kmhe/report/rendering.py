"""Fill a template from templates/. Each extends frame.html.jinja, so every page is one file that needs no network."""

import base64
import hashlib
from collections.abc import Sequence
from functools import cache
from importlib.metadata import version
from importlib.resources import files

import jinja2
from markupsafe import Markup

from kmhe.report.colours import COLOURS


def render(template: str, scripts: Sequence[str] = (), **context: object) -> str:
    """The page's HTML, with all text escaped. Its security policy lets a browser run these `scripts` and no other."""
    hashes = [base64.b64encode(hashlib.sha256(script.encode()).digest()).decode() for script in scripts]
    page = _environment().get_template(template).render(context, scripts=list(map(Markup, scripts)), hashes=hashes)
    return page.encode(errors="backslashreplace").decode()  # a file's name need not be valid Unicode


def read_asset(name: str) -> str:
    return (files(__package__) / "templates" / name).read_text(encoding="utf-8")


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(read_asset),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["grouped"] = "{:,}".format
    environment.globals.update(colours=COLOURS, style=Markup(read_asset("page.css")), version=version("kmhe"))
    return environment
