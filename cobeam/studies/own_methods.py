"""Users' methods in a sweep: named by the local user, and sent to the workers as source text."""

import contextlib
import functools
import hashlib
import inspect
import re
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from beamforming.interface import Method
from bs_agent.catalogue import load_class
from cobeam.running.portable import source_of
from cobeam.running.run import Algorithm, resolve
from cobeam_base.errors import InputError
from protocol.settings import class_name


@dataclass(frozen=True)
class Code:
    name: str
    source: bytes
    path: str | None
    """The user's file, if the method came from one."""
    digest: str


def named_methods(algorithms: Sequence[Algorithm]) -> tuple[list[str], dict[str, Code]]:
    """The names of the algorithms that the user gave, and the code of their own, by class."""
    names: list[str] = []
    codes: dict[str, Code] = {}
    for algorithm in algorithms:
        name, method = resolve(algorithm)
        names.append(name)
        if method is None:
            continue
        code = _from_file(name) if isinstance(algorithm, str) else _from_class(method)
        if codes.setdefault(code.name, code).digest != code.digest:
            raise InputError(f"two methods are named {code.name}. Rename one of the classes.")
    return names, codes


def code_for(algorithm: str, codes: dict[str, Code]) -> Code:
    """A study is data, so what it says of a file is never acted on: only the class's name is."""
    if class_name(algorithm) not in codes:
        raise InputError(
            f"the study names the method {algorithm}, and code is loaded only when you ask for "
            f"it. If you trust its file, add --algorithm FILE.py:{class_name(algorithm)}, or in "
            "Python pass the class in algorithms=[...]."
        )
    return codes[class_name(algorithm)]


@functools.lru_cache(maxsize=32)
def load(code: Code) -> type[Method]:
    """From the user's own file where this machine has it, so that it finds what lies beside it."""
    if code.path:
        with contextlib.suppress(OSError):
            if Path(code.path).read_bytes() == code.source:
                return load_class(f"{code.path}:{code.name}")
    with tempfile.TemporaryDirectory(prefix="cobeam-method-") as folder:
        path = Path(folder, Path(code.path or "method.py").name)
        path.write_bytes(code.source)
        try:
            return load_class(f"{path}:{code.name}")
        finally:  # once the folder is gone, anyone could make one of its name
            sys.path[:] = [entry for entry in sys.path if entry != folder]


def _from_file(spec: str) -> Code:
    path = Path(spec.rpartition(":")[0]).expanduser().absolute()
    source = path.read_bytes()
    return Code(class_name(spec), source, str(path), hashlib.sha256(source).hexdigest())


def _from_class(method: type) -> Code:
    source = source_of(method)
    text = re.sub(r"(?m)^sys\.path \+= .*$", "", source)  # the path differs from run to run
    if method.__module__ != "__main__":
        with contextlib.suppress(OSError, TypeError):  # `source` may do no more than import it
            text += inspect.getsource(sys.modules.get(method.__module__, method))
    return Code(method.__name__, source.encode(), None, hashlib.sha256(text.encode()).hexdigest())
