"""A user's class on its way to a process that the user started: a child, or a Dask worker.

This is the only pickle in cobeam. It never goes to another role, and never into a file.
"""

import atexit
import contextlib
import pickle
import shutil
import sys
import tempfile
from importlib.machinery import PathFinder
from pathlib import Path

from bs_agent.catalogue import load_class
from bs_agent.own_files import own_files
from cobeam_base.errors import InputError
from cobeam_base.files import write_atomic
from cobeam_maths.interface import Method

_loaded: dict[str, bytes] = {}  # a Dask worker outlives a sweep, and the modules that it loaded


def pack(method: type[Method]) -> bytes:
    """What `unpack` needs to make the same class in another process."""
    home = sys.modules.get(method.__module__)
    search_path = [entry for entry in sys.path if entry]
    if home and home.__name__.startswith("cobeam_method_"):  # from `file.py:Name`: run it again
        file = Path(str(home.__file__))
        name = next(name for name, value in vars(home).items() if value is method)
        return pickle.dumps((search_path, _from_file, (file, name, own_files(file))))
    # A script's class goes whole, because running the script again would start the run again.
    import cloudpickle

    with contextlib.ExitStack() as stack:
        found = PathFinder.find_spec(method.__module__.partition(".")[0], search_path)
        if home and not (found and found.origin):  # test runners load a module by its path
            cloudpickle.register_pickle_by_value(home)
            stack.callback(cloudpickle.unregister_pickle_by_value, home)
        try:
            return pickle.dumps((search_path, pickle.loads, (cloudpickle.dumps(method),)))
        except Exception as error:  # a user's objects may raise anything
            raise _not_portable(error) from None


def unpack(packed: bytes) -> type[Method]:
    search_path, load, arguments = pickle.loads(packed)
    sys.path += [entry for entry in search_path if entry not in sys.path]  # last: it hides nothing
    try:
        return load(*arguments)
    except (ImportError, AttributeError, OSError) as error:
        raise _not_portable(error) from None


def _from_file(file: Path, name: str, files: dict[str, bytes]) -> type[Method]:
    """From the user's own files where this machine has them, so that it finds the data beside."""
    if any(_loaded.get(path, content) != content for path, content in files.items()):
        for path in files:
            module = path.removesuffix(".py").removesuffix("/__init__").replace("/", ".")
            sys.modules.pop(module, None)
    _loaded.update(files)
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
        f"the method cannot be sent to other processes: {error}. Put it in a file of its own and "
        'pass "file.py:Name", or run with in_process=True.'
    )
