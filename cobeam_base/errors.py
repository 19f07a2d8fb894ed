"""The errors that users see. They live here because every other package raises them."""

import importlib
import sys
from types import ModuleType
from typing import Any


class CobeamError(Exception):
    """An expected failure, whose message names the cause and the fix."""


class InputError(CobeamError, ValueError):
    """A file, array or setting cannot be used. The command line exits with 2."""


class RunError(CobeamError, RuntimeError):
    """A run could not finish. The command line exits with 1."""

    def __init__(self, message: str, result: Any = None):
        super().__init__(message)
        self.result = result
        """The run's last consistent state, as a Result, if it had begun."""


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        if error.name in sys.stdlib_module_names:
            raise InputError(
                f"this needs {module}, which cannot run on a system without Python's {error.name} "
                "module. Use WSL or Docker."
            ) from error
        raise InputError(
            f"this needs {module.split('.')[0]}, which is not installed. "
            f'In your cobeam checkout, run: pip install ".[{extra}]"'
        ) from error
