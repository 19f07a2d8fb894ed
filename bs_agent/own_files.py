"""The files that make up a user's method: its own, and the user's modules that it imports."""

import ast
import sys
from collections.abc import Iterator
from importlib.machinery import PathFinder
from pathlib import Path

from cobeam_base.version import INNER_PACKAGES


def own_files(file: Path) -> dict[str, bytes]:
    """The content of `file`, then of each of the user's modules that it imports, directly or not.

    Each is under the path at which Python would find it, beside `file`. Nothing is run, so imports
    within functions count too. Installed packages do not.
    """
    files = {file.name: file.read_bytes()}
    search_path = [*sys.path, str(file.parent)]
    unread = [(file.name, file)]
    while unread:
        name, path = unread.pop(0)
        for module in _imports(files[name], Path(name).parent.parts):
            for found, source in sources_of(module, search_path):
                if found not in files and source != path:
                    files[found] = source.read_bytes()
                    unread.append((found, source))
    return files


def _imports(source: bytes, package: tuple[str, ...]) -> Iterator[list[str]]:
    """The dotted name, in parts, of everything that an import statement could load."""
    try:
        tree = ast.parse(source)
    except (SyntaxError, ValueError):
        return  # importing it will say what is wrong
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = list(package[: len(package) + 1 - node.level]) if node.level else []
            base += node.module.split(".") if node.module else []
            yield from ([*base, alias.name] for alias in node.names)


def sources_of(module: list[str], search_path: list[str]) -> Iterator[tuple[str, Path]]:
    """The user's files that importing `module` runs: those of its packages, then its own."""
    if module[0] in sys.stdlib_module_names or module[0] in ("cobeam", *INNER_PACKAGES):
        return
    for depth, part in enumerate(module, 1):
        spec = PathFinder.find_spec(part, search_path)
        if spec is None:
            return
        search_path = list(spec.submodule_search_locations or [])
        if spec.origin and spec.origin.endswith(".py"):
            path = Path(spec.origin)
            if {"site-packages", "dist-packages"} & set(path.parts):
                return
            name = "/".join(module[:depth])
            yield (f"{name}/__init__.py" if search_path else f"{name}.py"), path
