"""A job's method: built in, or a user's class, which must be loaded and carried to other processes.

A class, or a sweep's metric, travels only to a process that the user started: a child, or a
sweep's worker. That is the only pickle in cobeam. It never goes to another role, or into a file.
"""

import ast
import atexit
import contextlib
import contextvars
import ctypes
import hashlib
import inspect
import os
import pickle
import shutil
import sys
import tempfile
import threading
import types
import weakref
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, lru_cache
from importlib.machinery import PathFinder
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any, Generic, TypeVar

from bs_agent.acting import explain
from cobeam_base import values
from cobeam_base.errors import InputError, RunError
from cobeam_base.files import write_atomic
from cobeam_base.options import spelt
from cobeam_base.version import INNER_PACKAGES
from cobeam_maths.interface import Method
from cobeam_maths.methods.registry import entry_of
from protocol.job import Job
from protocol.settings import class_name

MethodClass = Callable[..., Method]
Code = TypeVar("Code", bound=Callable[..., object])
T = TypeVar("T")
_loaded: dict[str, bytes] = {}  # a notebook or a Dask worker outlives the modules that it loaded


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
        return custom(**values.with_arrays(settings.parameters))
    except Exception as error:  # a user's code may raise anything
        given = values.listed(settings.parameters) or "none"
        raise InputError(
            f"cannot create {name} with the parameters given ({given}): {explain(error)}"
        ) from None


def made_in_time(job: Job, make: Callable[[], T], option: str = "join_deadline") -> T:
    """What `make` gives. It calls the method's `__init__` or `schedule`, and a user's may hang.

    option: the setting that says how long the other roles would wait for this one.
    """
    if not job.method.custom:
        return make()
    limit_s = getattr(job.settings, option)
    complaint = (
        f"{class_name(job.settings.algorithm)} spent over {limit_s:g} s in __init__ or schedule. "
        f"If it is slow and not hung, raise {spelt(option)}."
    )
    return with_deadline(lambda _: make(), limit_s, complaint)


class Overdue(RunError):
    """A user's code has outlasted its deadline."""


class _Abandoned(BaseException):
    """Raised in a thread that nobody waits for any more. `except Exception` lets it pass."""


def with_deadline(work: Callable[[Callable[..., None]], T], limit_s: float, complaint: str) -> T:
    """Call `work(progress)`, and raise Overdue once it goes `limit_s` without calling `progress`.

    A signal could not do this: a Dask task is not in the main thread, and Windows has no alarm.
    """
    events: SimpleQueue[Any] = SimpleQueue()

    def report() -> None:
        try:
            events.put(work(lambda *_: events.put(None)))
        except BaseException as error:
            events.put(error)

    thread = threading.Thread(target=contextvars.copy_context().run, args=[report], daemon=True)
    thread.start()
    event = None
    try:
        while event is None:
            event = events.get(timeout=limit_s)
    except Empty:
        raise Overdue(complaint) from None
    finally:
        if event is None:  # a loop ends at once; a blocked call, whenever it returns
            target = ctypes.c_ulong(thread.ident or 0)
            ctypes.pythonapi.PyThreadState_SetAsyncExc(target, ctypes.py_object(_Abandoned))
    if isinstance(event, BaseException):
        raise event
    return event


def parameters_taken(method: type, parameters: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the parameters shared by several methods that this class accepts."""
    accepted = inspect.signature(method).parameters
    takes_any = any(one.kind is one.VAR_KEYWORD for one in accepted.values())
    return {name: value for name, value in parameters.items() if takes_any or name in accepted}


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
    _forget_changed(own_files(path))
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


def _forget_changed(files: dict[str, bytes]) -> None:
    """If one of a method's modules has changed since it was loaded, all are imported anew."""
    if any(_loaded.get(path, content) != content for path, content in files.items()):
        for path in files:
            module = path.removesuffix(".py").removesuffix("/__init__").replace("/", ".")
            sys.modules.pop(module, None)
    _loaded.update(files)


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


def pack(method: Callable[..., object]) -> bytes:
    """What `unpack` needs to make the same class, or function, in another process."""
    home = sys.modules.get(method.__module__)
    search_path = [entry for entry in sys.path if entry]
    if home and home.__name__.startswith("cobeam_method_"):  # from `file.py:Name`: run it again
        file = Path(str(home.__file__))
        name = next(name for name, value in vars(home).items() if value is method)
        return pickle.dumps((search_path, _from_file, (str(file), name, own_files(file))))
    # A script's class goes whole, because running the script again would start the run again.
    import cloudpickle

    with contextlib.ExitStack() as stack:
        found = PathFinder.find_spec(method.__module__.partition(".")[0], search_path)
        if home and not (found and found.origin):  # test runners load a module by its path
            cloudpickle.register_pickle_by_value(home)
            stack.callback(cloudpickle.unregister_pickle_by_value, home)
        try:
            whole = (sys.version_info[:2], cloudpickle.dumps(method))
            return pickle.dumps((search_path, _from_bytecode, whole))
        except Exception as error:  # a user's objects may raise anything
            raise _not_portable(error) from None


def unpack(packed: bytes) -> type[Method]:
    search_path, load, arguments = pickle.loads(packed)
    sys.path += [entry for entry in search_path if entry not in sys.path]  # last: it hides nothing
    try:
        return load(*arguments)
    except (ImportError, AttributeError, OSError) as error:
        raise _not_portable(error) from None


class Carried(Generic[Code]):
    """A user's class or function in a sweep's task. It is packed only when the task is pickled.

    The process that has the original uses that, for unpacking a class there would overwrite it.
    """

    def __init__(self, code: Code):
        self._code, self._key = code, os.urandom(16)
        _originals[self._key] = self

    @cached_property
    def packed(self) -> bytes:
        return pack(self._code)

    def __getstate__(self) -> dict[str, bytes]:
        return {"_key": self._key, "packed": self.packed}

    def here(self) -> Code:
        original = _originals.get(self._key)
        return original._code if original else _unpacked(self._key, self.packed)


_originals = weakref.WeakValueDictionary[bytes, Carried]()


@lru_cache(maxsize=32)
def _unpacked(_key: bytes, packed: bytes) -> Any:
    """Once for each sweep, as a later version of a class overwrites the earlier in a worker."""
    return unpack(packed)


def _from_bytecode(python: tuple[int, int], pickled: bytes) -> type[Method]:
    if python != sys.version_info[:2]:
        raise ImportError(f"it was compiled by Python {python[0]}.{python[1]}, and this is another")
    return pickle.loads(pickled)


def _from_file(where: str, name: str, files: dict[str, bytes]) -> type[Method]:
    """From the user's own files where this machine has them, so that it finds the data beside."""
    file = Path(where)  # a pickled Path would not open in every Python
    if not (file.is_file() and own_files(file) == files):
        folder = tempfile.mkdtemp(prefix="cobeam-method-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        for path, content in files.items():
            write_atomic(Path(folder, path), content, flush=False)
        sys.path.insert(0, folder)
        file = Path(folder, file.name)
    return load_class(f"{file}:{name}")


def _not_portable(error: Exception) -> InputError:
    return InputError(
        f"your code cannot be sent to other processes: {error}. Put it in a file of its own and "
        'pass "file.py:Name", or run with in_process=True, or sweep with workers=1.'
    )
