"""From the name of an algorithm to its method: a built-in one, or a class in the user's file."""

import hashlib
import sys
import types
from collections.abc import Callable
from pathlib import Path

from bs_agent.acting import explain
from cobeam_base.errors import InputError
from cobeam_maths.interface import Method
from cobeam_maths.methods.registry import entry_of
from protocol.job import Job
from protocol.settings import class_name

MethodClass = Callable[..., Method]


def method_for(job: Job, custom: MethodClass | None = None) -> Method:
    """A new instance of the job's method.

    A job can come from a file, and a file must not be able to run code. So a user's method is
    never loaded from the job's own word: the caller passes its class as `custom`.
    """
    settings = job.settings
    entry = entry_of(settings.algorithm)
    if not entry.custom:
        return entry.build(settings, job.antennas)
    name = class_name(settings.algorithm)
    if custom is None:
        raise InputError(
            f"this job uses the method {name}, and code is loaded only when you ask for it. "
            f"If you trust its file, add: --algorithm FILE.py:{name}"
        )
    try:
        return custom(**settings.parameters)
    except Exception as error:  # a user's code may raise anything
        raise InputError(
            f"cannot create {name} with the parameters {settings.parameters}: {explain(error)}"
        ) from None


def load_class(spec: str) -> type[Method]:
    """Run the file of `file.py:Name`, and return its class. Only the local user may name it."""
    file, _, name = spec.rpartition(":")
    path = Path(file).expanduser().absolute()
    try:
        source = path.read_bytes()
    except OSError as error:
        raise InputError(
            f"cannot read the method's file {file}: {error.strerror}. Give it as file.py:Name."
        ) from None
    module = types.ModuleType(f"cobeam_method_{hashlib.sha256(source).hexdigest()[:12]}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module  # dataclasses look their module up
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))  # last, so that it shadows nothing
    try:
        exec(compile(source, path, "exec"), vars(module))
    except (Exception, SystemExit) as error:  # a user's code may raise anything
        raise InputError(f"cannot load {file}: {explain(error)}") from None
    methods = {
        key: value
        for key, value in vars(module).items()
        if isinstance(value, type) and issubclass(value, Method) and value is not Method
    }
    if name not in methods:
        found = f"It has: {', '.join(methods)}." if methods else "Derive one from cobeam.Method."
        raise InputError(f"{file} has no subclass of cobeam.Method named {name!r}. {found}")
    return methods[name]
