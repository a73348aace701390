"""What builds and checks the manual in docs/."""

from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"
