"""An MkDocs hook that typesets `math` blocks as MathML, which a browser shows with no script and no network."""

from typing import Any

from latex2mathml.converter import convert


def on_config(config: Any) -> None:
    fence = {"name": "math", "class": "equation", "format": _typeset}
    config.mdx_configs.setdefault("pymdownx.superfences", {})["custom_fences"] = [fence]


def _typeset(latex: str, *_: Any, **__: Any) -> str:
    return f'<div class="equation">{convert(latex, display="block")}</div>'
