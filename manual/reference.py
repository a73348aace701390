"""Write the reference pages on the command line and the Python API from the code: `python -m manual.reference`.

The pages are committed, so that they can be read in the repository too. A test fails when they are out of date.
"""

import argparse
import inspect
import re
from collections.abc import Iterable, Iterator
from typing import Any

import griffe

import kmhe
from kmhe.cli import arguments
from kmhe.files import write_text
from kmhe.flows import command as flows
from kmhe.pipeline import __main__ as pipeline
from manual import DOCS

_NOTICE = "<!-- Made from the code by `python -m manual.reference`. Edit the code, not this page. -->"
_CLI_OPENING = """\
# Command line

`--help` after any command prints the same text, and `kmhe --version` the version. `python -m kmhe` is the same program
as `kmhe`. [Output](output.md) describes what the commands write, and their exit status."""
_API_OPENING = """\
# Python API

The names on this page and `kmhe.__version__` are the public interface, and keep working in later releases. All else is
private. [Use kmhe from Python](../how-to/use-from-python.md) shows them at work.

In the examples, `history` and `today` are tables of a small tank, and `model` was fitted on the first."""
_API_ORDER = ["fit", "load", "Model", "Estimator", "Result", "KmheError"]
_UNSTABLE = "Not part of the stable interface."
_LINE_WIDTH = 100  # of a signature


def pages() -> dict[str, str]:
    """The text of each page, by its path in docs/."""
    parsers = (arguments.make_parser(), flows.make_parser(), pipeline.make_parser())
    commands = [block for parser in parsers for block in _describe_program(parser)]
    names = sorted(kmhe.__all__, key=_API_ORDER.index)
    api = [block for name in names for block in _describe_object(f"kmhe.{name}", getattr(kmhe, name), level=2)]
    contents = {"reference/cli.md": [_CLI_OPENING, *commands], "reference/api.md": [_API_OPENING, *api]}
    return {path: "\n\n".join([_NOTICE, *blocks]) + "\n" for path, blocks in contents.items()}


def _describe_program(parser: argparse.ArgumentParser, level: int = 2) -> Iterator[str]:
    yield f"{'#' * level} `{parser.prog}`"
    yield _escape(parser.description or "")
    if parser.epilog:
        examples = [line.strip() for line in parser.epilog.splitlines()[1:]]
        yield _code("sh", "\n".join(examples))
    subcommands: list[argparse.ArgumentParser] = []
    for group in parser._action_groups:  # noqa: SLF001 - argparse has no public way to list its arguments
        rows = []
        for action in group._group_actions:  # noqa: SLF001
            if isinstance(action.choices, dict):
                subcommands += action.choices.values()
            elif action.dest not in ("help", "version"):
                rows.append(_describe_argument(action))
        if rows:
            yield _table(str(group.title).capitalize(), rows)
    for subcommand in subcommands:
        yield from _describe_program(subcommand, level + 1)


def _describe_argument(action: argparse.Action) -> tuple[str, str]:
    value = str(action.metavar or action.dest.upper())
    words = [*action.option_strings]
    if action.nargs != 0:
        words.append(f"{value}..." if action.nargs in ("+", "*") else value)
    # In a table, GitHub and MkDocs disagree on a bar inside code.
    name = " or ".join(f"`{part}`" for part in " ".join(words).split("|"))
    meaning = str(action.help)
    if action.choices:
        meaning += f". One of {', '.join(f'`{choice}`' for choice in action.choices)}"
    if action.required and action.option_strings:
        meaning += ". Required"
    return name, meaning


def _describe_object(name: str, value: Any, level: int) -> Iterator[str]:
    text = inspect.getdoc(value) or ""
    if _UNSTABLE in text:
        return
    yield f"{'#' * level} `{name}`"
    if inspect.isfunction(value):
        yield _code("python", _signature(name, value))
    for section in griffe.Docstring(text).parse("google", warnings=False, returns_multiple_items=False):
        yield _describe_section(section)
    if inspect.isclass(value):
        for member_name, member in vars(value).items():
            if not member_name.startswith("_") and (inspect.isfunction(member) or isinstance(member, property)):
                yield from _describe_object(f"{value.__name__}.{member_name}", member, level + 1)


def _describe_section(section: Any) -> str:
    match section.kind.value:
        case "text":
            return _escape(section.value)
        case "parameters" | "attributes":
            return _table(section.kind.value.capitalize(), [(f"`{x.name}`", x.description) for x in section.value])
        case "returns":
            return f"**Returns:** {_escape(section.value[0].description)}"
        case "raises":
            return f"**Raises** `{section.value[0].annotation}`: {_escape(section.value[0].description)}"
        case "admonition":  # as griffe reads "Example:"
            return _code("pycon", section.value.description)
    raise ValueError(f"The reference cannot show a docstring's section of the kind {section.kind.value}.")


def _signature(name: str, function: Any) -> str:
    """Without the types, whose long unions the descriptions say better."""
    parameters = inspect.signature(function).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in parameters if each.name != "self"]
    lines = [name]
    for word in str(inspect.Signature(bare)).replace(", ", ",\n ").splitlines():
        if len(lines[-1] + word) > _LINE_WIDTH:
            lines.append("   ")
        lines[-1] += word
    return "\n".join(lines)


def _table(title: str, rows: Iterable[tuple[str, str]]) -> str:
    lines = [f"| {name} | {' '.join(_escape(meaning).split())} |" for name, meaning in rows]
    return "\n".join([f"| {title} | Meaning |", "|---|---|", *lines])


def _code(language: str, code: str) -> str:
    return f"```{language}\n{code}\n```"


def _escape(text: str) -> str:
    """Outside of code, where Markdown would take a star for emphasis, or two hyphens for the place to break a line."""
    parts = re.split(r"(`[^`]*`)", text)
    parts[::2] = [re.sub(r"(--[a-z-]+)", r"`\1`", part.replace("*", r"\*")) for part in parts[::2]]
    return "".join(parts)


if __name__ == "__main__":
    for path, page in pages().items():
        write_text(DOCS / path, page)
