"""The processes of a continuous deployment, and their files: row.npz in, beam.json out."""

import contextlib
import hashlib
import json
import math
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from cobeam.deploy import beam_file, checks
from cobeam.deploy.role import BEAM_FILE, LOG_FILE, ROW_FILE, STATE_FOLDER, Role
from cobeam.deploy.serving import listening
from cobeam_base.errors import InputError
from cobeam_base.files import WriteError, write_atomic
from protocol.nodes import CENTRE, describe
from protocol.runtime.effects import Effect, Notice, Save, Show
from protocol.runtime.keys import Keyring
from protocol.runtime.loop import Loop, new_run_tag
from protocol.runtime.message_log import RollingLog
from protocol.runtime.state import StateFile
from scenarios.rows import StationRow, read_row

if TYPE_CHECKING:
    from bs_agent.continuous import Publication
    from cobeam_maths.interface import Method

EPOCH_FORMAT = 1
_WATCH_S = 0.01
_QUIET_S = 10.0  # between two reports of bad rows, unless a good one came between
_HASH_BYTES = 8


class RowWatch:
    """A station's row.npz. A copy of the last good one outlives a restart."""

    def __init__(self, path: Path, copy: Path, role: Role, show: Show):
        self._path, self._copy, self._role, self._show = path, copy, role, show
        self._seen: Any = None
        self._complaint, self._quiet_until = "", -math.inf

    def first(self) -> tuple[StationRow, bytes]:
        """Raises InputError if neither the file nor the copy can be used."""
        self._seen = self._signature()
        try:
            return self._take()
        except InputError as error:
            if not self._copy.exists():
                raise
            self._complain(error)
            return self._read(self._copy)[:2]

    def changed(self) -> tuple[StationRow, bytes] | None:
        """The row and its name, if the file has been replaced by a good one."""
        signature = self._signature()
        if signature == self._seen:
            return None
        self._seen = signature
        try:
            return self._take()
        except InputError as error:
            if self._signature() == signature:  # otherwise it is still being written
                self._complain(error)
            return None

    def _signature(self) -> tuple[int, ...] | None:
        try:
            found = self._path.stat()
        except OSError:
            return None
        return found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns

    def _take(self) -> tuple[StationRow, bytes]:
        row, name, content = self._read(self._path)
        with contextlib.suppress(WriteError):  # a full disk shows when the beam is published
            write_atomic(self._copy, content, private=True)
        self._complaint = ""
        return row, name

    def _read(self, path: Path) -> tuple[StationRow, bytes, bytes]:
        """A row's name begins with its SHA-256. The rest makes even an equal file a new row."""
        if not path.is_file():
            raise InputError(f"{path} is missing. Give this station its row with cobeam feed.")
        try:
            written = path.stat().st_mtime_ns
            row = checks.fitted(read_row(path), self._role, str(path))
            content = path.read_bytes()
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}.") from None
        if path == self._path and self._signature() != self._seen:
            raise InputError(f"{path} changed while it was read. Replace it by renaming.")
        name = hashlib.sha256(content).digest()[:_HASH_BYTES] + written.to_bytes(8, signed=True)
        return row, name, content

    def _complain(self, error: InputError) -> None:
        if str(error) != self._complaint or time.monotonic() > self._quiet_until:
            self._complaint, self._quiet_until = str(error), time.monotonic() + _QUIET_S
            self._show(Notice(f"{describe(self._role.node)} keeps its last good row: {error}"))


def keep_station_running(
    folder: Path,
    files: Path,
    role: Role,
    keys: Keyring | None,
    custom: "type[Method] | None",
    show: Show,
) -> None:
    """Until a signal. `files` is the folder of its row.npz, beam.json and message log."""
    from bs_agent import process
    from bs_agent.continuous import ContinuousStation

    job, me = role.job, role.node
    watch = RowWatch(files / ROW_FILE, folder / STATE_FOLDER / ROW_FILE, role, show)
    row, row_name = (None, b"") if me == CENTRE else watch.first()

    def publish(_: Save) -> None:
        if me == CENTRE:
            return
        now = station.published
        origin = {"epoch": now.epoch, "absent": now.absent, "row": now.row[:_HASH_BYTES].hex()}
        beam_file.write(
            files / BEAM_FILE, role, now.transmissions, now.stop, job=job.digest.hex(), **origin
        )

    def check(now: float) -> list[Effect]:
        fed = None if me == CENTRE else watch.changed()
        return remind(now) + (station.update(now, *fed) if fed else [])

    addresses = process.Addresses(role.coordinator, role.bind, role.advertise, role.ipv6)
    with process.connected(job, me, addresses, keys) as (transport, address):
        station = ContinuousStation(
            job,
            custom,
            row,
            address,
            row_name=row_name,
            published=_published(files / BEAM_FILE, role),
            secured=transport.secured,
            code=checks.code_of(custom),
        )
        show(Notice(transport.description))
        remind = process.reminder(me, transport, role.coordinator)
        log = RollingLog(files / LOG_FILE) if job.settings.trace else None
        loop = Loop(
            station, transport, save=publish, show=show, check=check, tick_s=_WATCH_S, log=log
        )
        if error := loop.run().error:
            raise process.failure(me, transport, role.coordinator, error)


def _published(path: Path, role: Role) -> "Publication | None":
    """What the station is sending. Another job's beams count as interference, but as no start."""
    from bs_agent.continuous import Publication

    with contextlib.suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
        document = json.loads(path.read_bytes())
        sent = beam_file.transmissions(document)
        shape = (role.job.antennas[role.node],)
        if all(one.beam.shape == shape and np.isfinite(one.beam).all() for one in sent):
            is_ours = document.get("job") == role.job.digest.hex()
            return Publication(int(document["epoch"]) if is_ours else 0, sent)
    return None


def keep_coordinator_running(
    folder: Path,
    role: Role,
    out: Path,
    insecure: bool,
    fresh: bool,
    show: Show,
    monitor: str | None = None,
    trace: Path | None = None,
) -> None:
    """Until a signal. `out` always tells of the last epoch, and `trace` gets what is sent."""
    from cobeam.monitor.hooks import monitored
    from coordinator.continuous import ContinuousCoordinator

    store = StateFile(folder / STATE_FOLDER, role.job, b"continuous")
    could_write = True

    def save(_: Save) -> None:
        nonlocal could_write
        store.save(machine.saved())
        last = vars(machine.last)
        document = {"epoch_format": EPOCH_FORMAT} | last | {"saved": beam_file.now_utc()}
        names = [last["rows"].get(k) for k in range(role.job.stations)]
        document["rows"] = [name[:_HASH_BYTES].hex() if name else None for name in names]
        try:
            write_atomic(out, json.dumps(document) + "\n", flush=False)
            could_write = True
        except WriteError as error:
            if could_write:
                show(Notice(f"cannot write {out}: {error.why}. The epochs go on."))
            could_write = False

    with (
        listening(folder, role, insecure, show) as transport,
        monitored(monitor, role.job, show, continuous=True) as hooks,
    ):
        if fresh:
            store.clear()
        machine = ContinuousCoordinator(
            role.job,
            new_run_tag(),
            secured=transport.secured,
            code=checks.code_of(),
            metered=bool(hooks.watch),
            saved=store.load(),
        )
        if machine.last.epoch:
            show(Notice(f"going on from epoch {machine.last.epoch}"))
        log = RollingLog(trace or folder / LOG_FILE) if role.job.settings.trace else None
        check = hooks.check(machine)
        Loop(machine, transport, save=save, show=hooks.show, check=check, log=log).run()
