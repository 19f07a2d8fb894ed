"""Getting a class that the user passed in Python to a child process, as source and not as pickle.

A class in an importable file is loaded from that file. One from a script or a notebook is copied
out with what it refers to, because running the script again would start the run again.
"""

import ast
import contextlib
import inspect
import linecache
import sys
import tempfile
import textwrap
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from cobeam_base.errors import InputError
from protocol.runtime import storage


@contextlib.contextmanager
def class_file(method: type) -> Iterator[str]:
    """A `file.py:Name` from which another process can load `method`."""
    with tempfile.TemporaryDirectory(prefix="cobeam-method-") as folder:
        path = Path(folder, "method.py")
        path.write_text(source_of(method), encoding="utf-8")
        yield f"{path}:{method.__name__}"


def source_of(method: type) -> str:
    """The text of a module that defines `method` under its own name."""
    parts: list[str] = []
    _define(method.__name__, method, parts, set())
    header = f"import sys\nsys.path += {[entry for entry in sys.path if entry]!r}"
    return "\n\n".join(["from __future__ import annotations", header, *parts]) + "\n"


def _define(name: str, value: Any, parts: list[str], done: set[str]) -> None:
    if name in done:
        return
    done.add(name)
    if isinstance(value, types.ModuleType):
        parts.append(f"import {value.__name__} as {name}")
    elif home := _importable_from(value):
        parts.append(f"from {home} import {value.__name__} as {name}")
    elif inspect.isclass(value) or inspect.isfunction(value):
        text, scope = _source(value)
        used = [node.id for node in ast.walk(ast.parse(text)) if isinstance(node, ast.Name)]
        done.add(value.__name__)
        for other in dict.fromkeys(used):
            if other in scope and (other in _looked_up(value) or other in _evaluated_first(text)):
                _define(other, scope[other], parts, done)
        parts.append(f"{text}\n{name} = {value.__name__}")
    else:
        parts.append(_constant(name, value))


def _importable_from(value: Any) -> str | None:
    home, name = getattr(value, "__module__", None), getattr(value, "__name__", "")
    module = sys.modules.get(home or "__main__")
    if home == "__main__" or getattr(module, name, None) is not value:
        return None
    spec = getattr(module, "__spec__", None)
    if spec is None:
        return None
    # A module that was loaded by its path, as test runners do, is not found by its name.
    top = str(home).partition(".")[0]
    on_path = any(finder.find_spec(top, None) for finder in sys.meta_path if not _is_hook(finder))
    return home if on_path else None


def _is_hook(finder: Any) -> bool:
    return not isinstance(finder, type)  # Python's own finders are classes; add-ons are instances


def _functions(value: Any) -> list[types.FunctionType]:
    members = vars(value).values() if inspect.isclass(value) else [value]
    plain = (getattr(m, "__func__", None) or getattr(m, "fget", None) or m for m in members)
    return [
        function
        for function in plain
        if inspect.isfunction(function)
        and function.__code__.co_qualname.startswith(value.__qualname__)
    ]


def _looked_up(value: Any) -> set[str]:
    """The names that its functions fetch from outside, as opposed to their own locals."""
    codes = [function.__code__ for function in _functions(value)]
    for code in codes:
        codes += [const for const in code.co_consts if isinstance(const, types.CodeType)]
    return {name for code in codes for name in (*code.co_names, *code.co_freevars)}


def _evaluated_first(text: str) -> set[str]:
    """The names that running the definition itself needs: bases, decorators and defaults."""
    tree = ast.parse(text)
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef):
            node.body = []
    return {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}


def _source(value: Any) -> tuple[str, dict[str, Any]]:
    """A definition's text, and the names that it can see. Notebooks keep cells in linecache."""
    for function in _functions(value):
        code = function.__code__
        lines = linecache.getlines(code.co_filename, function.__globals__)
        for node in ast.walk(ast.parse("".join(lines))):
            if isinstance(node, ast.ClassDef | ast.FunctionDef) and node.name == value.__name__:
                first = min(part.lineno for part in (node, *node.decorator_list))
                if first <= code.co_firstlineno <= (node.end_lineno or first):
                    scope = dict(function.__globals__)
                    for member in _functions(value):
                        scope |= inspect.getclosurevars(member).nonlocals
                    return textwrap.dedent("".join(lines[first - 1 : node.end_lineno])), scope
    try:
        return textwrap.dedent(inspect.getsource(value)), vars(sys.modules[value.__module__])
    except (OSError, TypeError, KeyError):
        raise _not_portable(f"the source of {value.__name__} cannot be found") from None


def _constant(name: str, value: Any) -> str:
    with contextlib.suppress(ValueError, SyntaxError):
        if type(ast.literal_eval(repr(value))) is type(value):
            return f"{name} = {value!r}"
    try:
        data = storage.dumps(value)
    except (TypeError, ValueError, OverflowError):
        raise _not_portable(f"it uses {name}, a {type(value).__name__}") from None
    return f"from protocol.runtime.storage import loads as _loads\n{name} = _loads({data!r})"


def _not_portable(why: str) -> InputError:
    return InputError(
        f"the method cannot be sent to other processes: {why}. Put it in a file of its own and "
        'pass "file.py:Name", or run with in_process=True.'
    )
