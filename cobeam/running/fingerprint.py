"""Telling whether two copies of a user's method are the same code."""

import contextlib
import functools
import hashlib
import pickle
import sys
import types
from collections.abc import Callable, Iterator
from pathlib import Path

from bs_agent.user_methods import own_files, sources_of
from scenarios.scenario import Scenario


def fingerprint(method: Callable[..., object]) -> str:
    """A SHA-256 of the method's code, and of the user's own modules that it imports.

    For a class in a file that imports none, it is that of the file. A function's covers all that
    it refers to.
    """
    file = getattr(sys.modules.get(method.__module__), "__file__", None)
    is_named = isinstance(method, type) and "<locals>" not in method.__qualname__
    if file and is_named and method.__module__ != "__main__":
        parts = list(own_files(Path(file)).values())
    else:  # the rest of a script or a notebook may change without changing the method
        parts = list(_definition(method, method.__module__, set()))
    return hashlib.sha256(b"\0".join(parts)).hexdigest()


def _definition(value: object, script: str, seen: set[int]) -> Iterator[bytes]:
    """A script's class or function, with all that it refers to, but no line number or path."""
    parts: list[object] = []
    if isinstance(value, type | types.FunctionType | types.ModuleType):
        if id(value) in seen:
            return
        seen.add(id(value))
        yield value.__name__.encode()
        home = value.__name__ if isinstance(value, types.ModuleType) else value.__module__
        if home == script:
            parts = _members(value)
        else:
            yield from _module_files(str(home), isinstance(value, types.ModuleType))
    elif isinstance(value, types.CodeType):
        parts = [value.co_code, value.co_names, value.co_consts]
    elif hasattr(value, "__wrapped__"):  # a static, class or cached method
        parts = [value.__wrapped__]
    elif type(value).__module__ == script:
        parts = [type(value), getattr(value, "__dict__", None)]
    elif isinstance(value, functools.partial):
        yield fingerprint(value.func).encode()
        parts = [value.args, value.keywords]
    elif isinstance(value, Scenario):  # its pickle changes as it caches
        parts = [value.digest]
    elif isinstance(value, property):
        parts = [value.fget]
    elif isinstance(value, dict):
        parts = list(value.items())
    elif isinstance(value, set | frozenset):
        parts = sorted(value, key=repr)  # their order differs from one process to the next
    elif isinstance(value, list | tuple):
        parts = list(value)
    else:
        with contextlib.suppress(Exception):  # what cannot be pickled is refused by `pack`
            yield pickle.dumps(value)
    for part in parts:
        yield from _definition(part, script, seen)


def _members(value: type | types.FunctionType | types.ModuleType) -> list[object]:
    if not isinstance(value, types.FunctionType):
        members = vars(value).items()
        own = {name: one for name, one in members if callable(one) or not name.startswith("__")}
        return [getattr(value, "__bases__", ()), own]
    codes = [value.__code__]
    for code in codes:  # the list grows with each nested function
        codes += [const for const in code.co_consts if isinstance(const, types.CodeType)]
    names = [name for code in codes for name in code.co_names]
    used = {name: value.__globals__[name] for name in names if name in value.__globals__}
    cells = [cell.cell_contents for cell in value.__closure__ or ()]
    return [value.__code__, value.__defaults__, value.__kwdefaults__, used, cells]


def _module_files(module: str, with_submodules: bool) -> list[bytes]:
    names = [module]
    if with_submodules:  # `import package.module` binds only the package's name
        names += [name for name in sys.modules if name.startswith(f"{module}.")]
    paths = {path for name in names for _, path in sources_of(name.split("."), sys.path)}
    return sorted({content for path in paths for content in own_files(path).values()})
