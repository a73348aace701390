"""Digests of kmhe's own source: of a module together with all that it imports, however late."""

import ast
import hashlib
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path

PACKAGE = Path(__file__).parent


def files_used(*modules: str) -> list[Path]:
    found: set[Path] = set()
    waiting = list(modules)
    while waiting:
        name = waiting.pop()
        path = _file_of(name)
        if path and path not in found:
            found.add(path)
            waiting += [name.rpartition(".")[0], *_imports_of(path)]
    return sorted(found)


def digest_of(files: list[Path], package: Path | None = None) -> str:
    """The same wherever the package lies, and whatever its line ends."""
    total = hashlib.sha256()
    package = package or PACKAGE
    for name in sorted(path.relative_to(package).as_posix() for path in files):
        total.update(f"{name}\0{(package / name).read_text(encoding='utf-8')}\0".encode())
    return total.hexdigest()[:32]


def package_digest(package: Path = PACKAGE) -> str:
    """Without the project template, which only a wheel holds."""
    files = [path for path in package.rglob("*.py") if not path.is_relative_to(package / "template")]
    return digest_of(files, package)


def _file_of(module: str) -> Path | None:
    top, *parts = module.split(".")
    stem = PACKAGE.joinpath(*parts)
    options = (stem / "__init__.py", stem.with_suffix(".py")) if top == "kmhe" else ()
    return next((path for path in options if path.is_file()), None)


@cache
def _imports_of(path: Path) -> list[str]:
    return list(_imports(ast.parse(path.read_bytes())))


def _imports(node: ast.AST) -> Iterator[str]:
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        yield str(node.module)
        yield from (f"{node.module}.{alias.name}" for alias in node.names)  # A name may be a module too.
    elif not isinstance(node, ast.expr):
        children: Iterable[ast.AST] = ast.iter_child_nodes(node)
        if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
            children = node.orelse
        for child in children:
            yield from _imports(child)
