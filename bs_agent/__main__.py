"""The child that `cobeam run` starts for each station. Its orders come on standard input.

The launcher keeps that pipe open, so its closing means that the launcher has died, however it did.
"""

import contextlib
import os
import select
import shutil
import sys
from pathlib import Path
from typing import Any

from bs_agent.portable import unpack
from bs_agent.process import Addresses, serve
from cobeam_base.errors import CobeamError
from protocol.job import Job
from protocol.runtime import storage
from protocol.runtime.effects import Effect, Exit
from scenarios.rows import StationRow


def _orphaned() -> bool:
    return bool(select.select([sys.stdin], [], [], 0)[0])


def _check(_: float) -> list[Effect]:
    return [Exit("its launcher has gone")] if _orphaned() else []


def _serve(orders: dict[str, Any]) -> int:
    folder = Path(orders["folder"])
    try:
        serve(
            Job.from_dict(orders["job"]),
            StationRow(**orders["row"]) if orders["row"] else None,
            Addresses(orders["coordinator"]),
            folder,
            custom=unpack(orders["method"]) if orders["method"] else None,
            resumable=False,
            check=_check,
        )
    except CobeamError as error:
        if not _orphaned():
            (folder / "error").write_text(str(error))
            return 1
        with contextlib.suppress(OSError):
            shutil.rmtree(folder)
            folder.parent.rmdir()  # the last one out succeeds
    return 0


def main() -> None:
    size = int.from_bytes(sys.stdin.buffer.read(8))
    orders = sys.stdin.buffer.read(size)
    status = _serve(storage.loads(orders)) if size and len(orders) == size else 1
    sys.stdout.flush()
    os._exit(status)  # a solve may still be running, and must not be waited for


if __name__ == "__main__":
    main()
