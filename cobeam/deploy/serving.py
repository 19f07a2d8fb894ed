"""Running the role in a folder through one run, and what it leaves behind."""

import contextlib
import signal
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from cobeam.deploy import beam_file, checks
from cobeam.deploy.role import BEAM_FILE, LOG_FILE, RESULT_FILE, ROW_FILE, STATE_FOLDER, Role
from cobeam_base.errors import RunError
from cobeam_base.files import WriteError, check_writable, write_atomic
from protocol.messages import FINISHED
from protocol.nodes import CENTRE, COORDINATOR, describe
from protocol.runtime import storage
from protocol.runtime.effects import Notice, Save, Show
from protocol.runtime.keys import Keyring
from protocol.runtime.limits import reserve_open_files
from protocol.runtime.loop import Loop, new_run_tag
from protocol.runtime.message_log import MessageLog, begun_log
from protocol.runtime.state import StateFile, StateNotSaved
from protocol.runtime.transport import Transport

if TYPE_CHECKING:
    from cobeam.results.result import Result
    from cobeam_maths.interface import Method

ENDED = "this run has ended. `docker compose up` starts a new one."


def has_ended(folder: Path, role: Role) -> bool:
    """Whether the folder's only run is over. If it failed, that error is raised again."""
    marker = folder / STATE_FOLDER / "ended"
    if not (role.once and marker.exists()):
        return False
    if reason := marker.read_text():
        raise RunError(f"this run has ended: {reason}")
    return True


def _mark_ended(folder: Path, role: Role, reason: str = "") -> None:
    if role.once:
        with contextlib.suppress(WriteError):  # a restart then waits for a run in vain
            write_atomic(folder / STATE_FOLDER / "ended", reason)


def run_agent(
    folder: Path,
    show: Show,
    *,
    algorithm: str | None = None,
    files: str | None = None,
    join_deadline: float | None = None,
    insecure: bool = False,
    fresh: bool = False,
    **addresses: str,
) -> str:
    """Be the station or the centre in `folder`. Returns a line that says how that ended.

    `files` is the folder for beam.json, and for a continuous station's row.
    """
    role = checks.open_role(folder, "agent", join_deadline, **addresses)
    if has_ended(folder, role):
        return ENDED
    keys = checks.keyring(folder, role, insecure)
    beam_path = check_writable(Path(files or folder, BEAM_FILE))
    custom = checks.agreed_method(role, algorithm)
    with checks.holding(folder):
        if role.continuous:
            from cobeam.deploy.continuous import keep_station_running

            keep_station_running(folder, beam_path.parent, role, keys, custom, show)
            return f"{describe(role.node)} has stopped"
        try:
            line = _take_part(folder, beam_path, role, keys, custom, fresh, show)
        except StateNotSaved:
            raise
        except RunError as error:
            _mark_ended(folder, role, str(error))
            raise
        _mark_ended(folder, role)
    return line


def _take_part(
    folder: Path,
    beam_path: Path,
    role: Role,
    keys: Keyring | None,
    custom: "type[Method] | None",
    fresh: bool,
    show: Show,
) -> str:
    """Raises RunError if the run failed, and KeyboardInterrupt after a signal.

    The state stays unless the run has ended, so that a restart can resume it.
    """
    from bs_agent import process
    from bs_agent.catalogue import method_for
    from bs_agent.station import Station

    job, me, code = role.job, role.node, checks.code_of(custom)
    row = None if me == CENTRE else checks.own_row(folder / ROW_FILE, role)
    store = StateFile(folder / STATE_FOLDER, job, code + storage.dumps(row and vars(row)))
    if fresh:
        store.clear()
    saved = store.load()

    def save(effect: Save) -> None:
        store.save(station.saved() | {"port": transport.port}, effect.checkpoint)

    def publish() -> bool:
        if not (row and station.transmissions and station.stop):
            return False
        beam_file.write(beam_path, role, station.transmissions, station.stop, run=station.run)
        return True

    addresses = process.Addresses(role.coordinator, role.bind, role.advertise, role.ipv6)
    last_port = saved["port"] if saved else 0
    with process.connected(job, me, addresses, keys, last_port) as (transport, address):
        method = method_for(job, custom)
        station = Station(job, method, row, address, secured=bool(keys), code=code, saved=saved)
        publish()  # the last process may have ended before it could
        show(Notice(transport.description))
        check = process.reminder(me, transport, role.coordinator)
        log = _message_log(folder, role, resumes=bool(saved))
        error = Loop(station, transport, save=save, show=show, check=check, log=log).run().error
    published = publish()
    if error == "interrupted":
        raise KeyboardInterrupt
    if error and not (role.once and station.stop in FINISHED):  # it only missed the goodbye
        raise process.failure(me, transport, role.coordinator, error)
    store.clear()
    left = f"saved {beam_path}" if published else f"{describe(me)} has finished"
    if row and not published:
        left += ", with no beam"
    if station.stop not in (None, "interrupted", *FINISHED):
        raise RunError(f"the run failed ({station.stop}), and the coordinator says why; {left}")
    return left


def _message_log(folder: Path, role: Role, resumes: bool) -> MessageLog | None:
    """Where a role writes what it sends, if the deployment keeps a trace."""
    if not role.job.settings.trace:
        return None
    path = folder / LOG_FILE
    return MessageLog(path) if resumes else begun_log(path)


@contextlib.contextmanager
def listening(folder: Path, role: Role, insecure: bool, show: Show) -> Iterator[Transport]:
    """The coordinator's transport, while it holds its folder."""
    job, keys = role.job, checks.keyring(folder, role, insecure)
    reserve_open_files(len(job.agents))
    with (
        checks.holding(folder),
        contextlib.closing(Transport(COORDINATOR, role.bind, keys, ipv6=role.ipv6)) as transport,
    ):
        task = f"{job.stations} stations to run {job.settings.algorithm}"
        show(Notice(f"{transport.description}, for {task}"))
        yield transport


def run_coordinator(
    folder: Path,
    role: Role,
    out: Path,
    insecure: bool,
    fresh: bool,
    show: Show,
    monitor: str | None = None,
) -> "Result":
    """Coordinate one run. SIGTERM and SIGHUP only suspend it, and Ctrl-C ends it."""
    from cobeam.monitor.hooks import monitored
    from cobeam.results.summary import summarise
    from cobeam.running.run import concluded
    from coordinator.machine import Coordinator

    code = checks.code_of()
    store = StateFile(folder / STATE_FOLDER, role.job, code)
    result, kept = None, False

    def keep() -> None:
        """Before the stations are dismissed, so that a crash cannot lose a finished run."""
        nonlocal result, kept
        if kept:
            return
        kept, ending = True, machine.ending
        if machine.record:
            result, ending = summarise(machine.record, "processes"), machine.record.ending
            _save_early(result, out, folder, show)
        if not (machine.resumable and ending and ending.cause == "interrupted"):
            _mark_ended(folder, role, ending.reason if ending else "")
            store.clear()

    def save(_: Save) -> None:
        if machine.record:
            keep()
        else:
            store.save(machine.saved())

    def signalled(number: int) -> None:
        if not machine.ending:
            machine.resumable = number != signal.SIGINT

    with (
        listening(folder, role, insecure, show) as transport,
        monitored(monitor, role.job, show) as hooks,
    ):
        if fresh:
            store.clear()
        saved = store.load()
        machine = Coordinator(
            role.job,
            new_run_tag(),
            secured=transport.secured,
            code=code,
            metered=bool(hooks.watch),
            saved=saved,
        )
        if machine.sequencer:
            show(Notice("resuming the run that was under way"))
        log = _message_log(folder, role, resumes=bool(saved))
        Loop(
            machine,
            transport,
            save=save,
            show=hooks.show,
            check=hooks.check(machine),
            signalled=signalled,
            log=log,
        ).run()
        keep()
    return concluded(machine, result)


def _save_early(result: "Result", out: Path, folder: Path, show: Show) -> None:
    """A failure here must not keep the run from ending. The command tries again, and reports."""
    try:
        result.save(out)
    except WriteError:
        with contextlib.suppress(WriteError):
            result.save(folder / RESULT_FILE)
            show(Notice(f"cannot write {out}, so the result is in {folder / RESULT_FILE}"))
