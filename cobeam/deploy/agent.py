"""The process behind `cobeam agent`: a station or the centre, with row.npz in and beam.json out."""

import contextlib
import hashlib
import json
import os
import signal
import sys
import threading
import time
from pathlib import Path
from typing import Any, NoReturn

from bs_agent.continuous import ContinuousStation, FedRow, Publication
from bs_agent.process import exit_now, serve
from bs_agent.station import Station
from bs_agent.user_methods import load_class, made_in_time, method_for
from cobeam.deploy.role import (
    BEAM_FILE,
    ENDED,
    LOG_FILE,
    RECEIPT,
    RECEIPT_FILE,
    ROW_FILE,
    Receipt,
    Role,
    RoleFolder,
    check_row,
    code_digest,
    remake_hint,
    row_digest,
)
from cobeam.results.beam_file import BEAM, save_beam_file
from cobeam_base import records
from cobeam_base.errors import CobeamError, InputError, RunError
from cobeam_base.files import WriteError, check_writable, write_atomic
from cobeam_base.options import spelling
from cobeam_base.stop import Stop
from cobeam_maths.interface import Method
from protocol.messages import FINISHED
from protocol.nodes import CENTRE, describe, join_address, split_address
from protocol.runtime import storage
from protocol.runtime.effects import Effect, Notice, Progress, Save, Show
from protocol.runtime.loop import clock
from protocol.runtime.message_log import rolling_log
from protocol.runtime.storage import StateNotSaved
from protocol.runtime.system import interrupts, until_saved
from protocol.settings import class_name, is_custom
from scenarios.rows import StationRow, read_row

_WATCH_S = 0.01


def main() -> NoReturn:
    """The arguments are the folder, the options as JSON, and a further word for a `Child`."""
    folder, options, *is_child = sys.argv[1:]
    try:
        # Until the run takes the signals over, SIGTERM and SIGHUP end the agent as Ctrl-C does.
        with interrupts(may_raise=lambda: True), until_saved(), spelling(flags=True):
            if is_child:
                threading.Thread(target=_end_with_parent, daemon=True).start()
            show_notices(Notice(run_agent(Path(folder), show_notices, **json.loads(options))))
    except (CobeamError, KeyboardInterrupt) as error:
        show_notices(Notice(f"error: {str(error) or 'interrupted'}"))
        exit_now(2 if isinstance(error, InputError) else 1)
    exit_now(0)


def show_notices(event: Progress | Notice) -> None:
    if isinstance(event, Notice):
        with contextlib.suppress(OSError):  # the terminal may have gone
            sys.stderr.write(event.text + "\n")  # in one piece, as several agents may share it


def _end_with_parent() -> None:
    os.read(0, 1)
    os.kill(os.getpid(), signal.SIGTERM)


def run_agent(
    path: Path, show: Show, algorithm: str | None = None, files: str | None = None, **flags: Any
) -> str:
    """Be the station or the centre in the folder `path`. Returns a line that says how that ended.

    `files` is the folder for beam.json, and for a continuous station's row and message log.
    The other `flags` are those of `RoleFolder`.
    """
    folder = RoleFolder(path, "agent", **flags)
    if folder.has_ended():
        return ENDED
    beam_path = check_writable(Path(files or path, BEAM_FILE))
    custom = _check_consent(folder.role, algorithm)
    with folder.lock():
        if folder.role.continuous:
            return _run_epochs(folder, beam_path, custom, show)
        try:
            line = _run_once(folder, beam_path, custom, show)
        except StateNotSaved:
            raise
        except RunError as error:
            folder.mark_ended(str(error))
            raise
        folder.mark_ended()
    return line


def _check_consent(role: Role, algorithm: str | None) -> type[Method] | None:
    """A role file alone may neither run code, nor send away an owner's covariances."""
    job, planned = role.job, role.job.settings.algorithm
    custom = None
    if algorithm is None:
        if role.node >= 0 and role.row_sha256 is None and job.method.ships_covariances:
            raise InputError(
                f"this job runs {planned}, which sends this station's covariances, whole or "
                f"projected, to other hosts. If you agree, add: --algorithm {planned}"
            )
    elif class_name(algorithm) != class_name(planned) or is_custom(algorithm) != job.method.custom:
        raise InputError(f"this job runs {planned}, not {algorithm}. Deploy again to change it.")
    elif job.method.custom:
        custom = load_class(algorithm)
    made_in_time(job, lambda: method_for(job, custom))  # it refuses a method that was not named
    return custom


def _run_once(folder: RoleFolder, beam_path: Path, custom: type[Method] | None, show: Show) -> str:
    """Raises RunError if the run failed, and KeyboardInterrupt after a signal.

    The state stays unless the run has ended, so that a restart can resume it.
    """
    role, code = folder.role, code_digest(custom)
    job, me = role.job, role.node
    row = None if me == CENTRE else _own_row(folder.path / ROW_FILE, role)
    store, saved, log = folder.begin_run(code + storage.dumps(row and vars(row)), [beam_path], show)
    # Peers keep the address that they were given, so a restart returns to its last port.
    host, given_port = split_address(role.bind)

    def station_at(address: str) -> Station:
        store.port, method = split_address(address)[1], method_for(job, custom)
        secured = bool(folder.keys)
        station = Station(job, method, row, address, secured=secured, code=code, saved=saved)
        publish(station)  # the last process may have ended before it could
        return station

    def publish(station: Station) -> bool:
        if not (row and station.transmissions and station.stop):
            return False
        origin = {"run": station.run, "basis": row.basis, "absent": station.absent or None}
        save_beam_file(beam_path, job, me, station.transmissions, station.stop, origin)
        return True

    station, ending = serve(
        job,
        me,
        role.addresses._replace(bind=join_address(host, given_port or store.port)),
        folder.keys,
        station_at,
        save=lambda station, effect: store.save(station.saved(), effect.checkpoint),
        show=show,
        log=log,
    )
    published = publish(station)
    if ending.interrupted:
        raise KeyboardInterrupt
    if ending.error and not (role.once and station.stop in FINISHED):  # it only missed the goodbye
        raise RunError(ending.error)
    store.clear()
    left = f"saved {beam_path}" if published else f"{describe(me)} has finished"
    if row and not published:
        left += ", with no beam"
    if station.stop not in (None, Stop.INTERRUPTED, *FINISHED):
        raise RunError(f"the run failed ({station.stop}), and the coordinator says why; {left}")
    return left


def _own_row(path: Path, role: Role) -> StationRow:
    if role.row_sha256 is None and not path.exists():
        raise InputError(f"{path} is missing: this station's owner brings it. {remake_hint(role)}.")
    row = read_row(path)
    if role.row_sha256 not in (None, hashlib.sha256(path.read_bytes()).hexdigest()):
        raise InputError(f"{path} belongs to another station or deployment. Copy the folder again.")
    return check_row(row, role, str(path))


def _run_epochs(
    folder: RoleFolder, beam_path: Path, custom: type[Method] | None, show: Show
) -> str:
    """Until a signal. The row and the message log are beside `beam_path`."""
    role = folder.role
    job, me = role.job, role.node
    watch = RowWatch(beam_path.with_name(ROW_FILE), folder.state / ROW_FILE, role, show)
    first = None if me == CENTRE else watch.first()

    def station_at(address: str) -> ContinuousStation:
        return ContinuousStation(
            job,
            custom,
            first,
            address,
            published=_last_published(beam_path, role),
            secured=bool(folder.keys),
            code=code_digest(custom),
        )

    def publish(station: ContinuousStation, _: Save) -> None:
        if me != CENTRE:
            now = station.published
            epoch = {"epoch": now.epoch, "absent": now.absent, "row": row_digest(now.row)}
            origin = {"job": job.digest.hex(), "basis": now.basis, **epoch}
            valid_until = round(max(time.time() + now.valid_until - clock(), 0.0), 3)
            save_beam_file(beam_path, job, me, now.transmissions, now.stop, origin, valid_until)

    def check(station: ContinuousStation, now: float) -> list[Effect]:
        fed = None if me == CENTRE else watch.changed()
        station.rows_rejected = watch.rejected
        return station.update(now, fed) if fed else []

    _, ending = serve(
        job,
        me,
        role.addresses,
        folder.keys,
        station_at,
        save=publish,
        check=check,
        show=show,
        log=rolling_log(beam_path.with_name(LOG_FILE)) if job.settings.trace else None,
        tick_s=_WATCH_S,
    )
    beam_path.with_name(RECEIPT_FILE).unlink(missing_ok=True)  # so that no feed waits for it
    if ending.error:
        raise RunError(ending.error)
    return f"{describe(me)} has stopped"


def _last_published(path: Path, role: Role) -> Publication | None:
    """What the station is sending. Another job's beams count as interference, but as no start."""
    with contextlib.suppress(InputError, ValueError):
        stored = records.load(BEAM, path)
        if all(slot.beam.shape == (role.job.antennas[role.node],) for slot in stored.slots):
            if stored.job != role.job.digest.hex():
                return Publication(transmissions=stored.transmissions)
            return Publication(
                epoch=stored.epoch or 0,
                transmissions=stored.transmissions,
                stop=stored.stop or "",
                row=bytes.fromhex(stored.row or ""),
                absent=stored.absent or [],
                basis=stored.basis or "model",
            )
    return None


class RowWatch:
    """A station's row.npz. A copy of the last good one outlives a restart.

    Each file that is found there gets a receipt, which `feed` waits for.
    """

    def __init__(self, path: Path, copy: Path, role: Role, show: Show):
        self.rejected = 0
        self._path, self._copy, self._role, self._show = path, copy, role, show
        self._seen = self._signature()
        self._name = b""  # of the last good row
        self._complaint = ""  # which is not repeated, unless a good row came between

    def first(self) -> FedRow:
        """Raises InputError if neither the file nor the copy can be used."""
        try:
            return self._take()
        except InputError as error:
            if not self._copy.exists():
                raise
            fed, _ = self._read(self._copy)
            self._name = fed.name
            self._reject(error)
            return fed

    def changed(self) -> FedRow | None:
        """The row, if the file has been replaced by a good one."""
        signature = self._signature()
        if signature == self._seen:
            return None
        self._seen = signature
        try:
            return self._take()
        except InputError as error:
            if self._signature() == signature:  # otherwise it is still being written
                self._reject(error)
            return None

    def _signature(self) -> tuple[int, ...]:
        """When the file was written, and then all else that tells it from another."""
        try:
            found = self._path.stat()
        except OSError:
            return (0,)
        return found.st_mtime_ns, found.st_ino, found.st_size, found.st_ctime_ns

    def _take(self) -> FedRow:
        fed, content = self._read(self._path)
        self._name, self._complaint = fed.name, ""
        self._give_receipt(None)
        with contextlib.suppress(WriteError):  # a full disk shows when the beam is published
            write_atomic(self._copy, content, private=True)
        return fed

    def _read(self, path: Path) -> tuple[FedRow, bytes]:
        """A row's name begins with its SHA-256. The rest makes even an equal file a new row."""
        if not path.is_file():
            raise InputError(f"{path} is missing. Give this station its row with cobeam feed.")
        try:
            written_ns, content = path.stat().st_mtime_ns, path.read_bytes()
        except OSError as error:
            raise InputError(
                f"cannot read {path}: {error.strerror}. Put it there with cobeam feed, which lets "
                "the station read it."
            ) from None
        row = check_row(read_row(path), self._role, str(path))
        if path == self._path and self._signature() != self._seen:
            raise InputError(f"{path} changed while it was read. Replace it by renaming.")
        name = hashlib.sha256(content).digest()[:8] + written_ns.to_bytes(8, signed=True)
        return FedRow(row, name, clock() - (time.time() - written_ns / 1e9)), content

    def _reject(self, error: InputError) -> None:
        self.rejected += 1
        self._give_receipt(str(error))
        if str(error) != self._complaint:
            self._complaint = str(error)
            self._show(Notice(f"{describe(self._role.node)} keeps its last good row: {error}"))

    def _give_receipt(self, refusal: str | None) -> None:
        data = records.to_data(RECEIPT, Receipt(self._seen[0], refusal, row_digest(self._name)))
        with contextlib.suppress(WriteError):
            write_atomic(self._path.with_name(RECEIPT_FILE), records.encode(data), flush=False)
