"""The process behind `cobeam coordinator`, which leaves a result, or keeps epoch.json current.

epoch.json has `epoch`, `attempt`, `absent`, `rows`, `rates`, the `unpromised` users, `utility`,
`rounds`, `stop`, `warm`, `seconds` and `valid_until`. In a continuous deployment,
`--trace NAME.jsonl` has each agent log what it sends in `messages.jsonl`, and the coordinator in
the named file. At 32 MB a log gains the suffix `.1`, replacing the one before. `--fresh` forgets
the gains of lost stations.
"""

import contextlib
import functools
import signal
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from msgspec.structs import asdict

from cobeam.deploy.agent import show_notices
from cobeam.deploy.role import LOG_FILE, RESULT_FILE, RoleFolder, code_digest, row_digest
from cobeam.monitor.hooks import monitored
from cobeam.results.beam_file import now_utc
from cobeam.results.result import Result
from cobeam.results.summary import summarise
from cobeam.running.run import result_or_raise
from cobeam_base import formats, records
from cobeam_base.errors import InputError
from cobeam_base.files import WriteError, check_writable, write_atomic
from cobeam_base.stop import Stop
from coordinator.continuous import EPOCH, ContinuousCoordinator, EpochRecord, Summary
from coordinator.machine import Coordinator
from protocol.job import Job
from protocol.nodes import COORDINATOR
from protocol.runtime.effects import Effect, Notice, Save, Show
from protocol.runtime.loop import Loop, new_run_tag
from protocol.runtime.message_log import check_rolling, rolling_log, start_log
from protocol.runtime.system import reserve_open_files
from protocol.runtime.transport import Transport
from scenarios.outputs import check_output


@dataclass(frozen=True)
class DeployedCoordinator:
    folder: RoleFolder
    out: Path
    trace: Path | None
    monitor: str | None

    def run_once(self, show: Show) -> Result:
        """SIGTERM and SIGHUP only suspend the run, and Ctrl-C ends it."""
        folder = self.folder

        @functools.cache  # so that it happens once
        def keep_result() -> Result | None:
            """Before the stations are dismissed, so that a crash cannot lose a finished run."""
            ending, result = machine.ending, None
            if machine.record:
                result = summarise(machine.record, "processes")
                self._save_early(result, show)
            if not (machine.resumable and ending and ending.cause is Stop.INTERRUPTED):
                folder.mark_ended(ending.reason if ending else "")
                store.clear()
            return result

        def save(_: Save) -> None:
            if machine.record:
                keep_result()
            else:
                store.save(machine.saved())

        def signalled(number: int) -> None:
            if not machine.ending:
                machine.resumable = number != signal.SIGINT

        with folder.lock():
            store, saved, log = folder.begin_run(code_digest(), [self.out, self.trace], show)
            # Under Compose, which runs `once`, the host reads the trace as another user.
            start_log(self.trace, private=not folder.role.once)
            machine = Coordinator(
                folder.role.job,
                new_run_tag(),
                secured=bool(folder.keys),
                code=code_digest(),
                metered=self.monitor is not None,
                saved=saved,
            )
            if machine.sequencer:
                show(Notice("resuming the run that was under way"))
            self._serve(machine, show, save, log, signalled)
            result = keep_result()
        return result_or_raise(machine, result)

    def _save_early(self, result: Result, show: Show) -> None:
        """A failure here must not keep the run from ending. The command tries again."""
        spare = self.folder.path / RESULT_FILE
        try:
            result.save(self.out)
        except WriteError:
            with contextlib.suppress(WriteError):
                result.save(spare)
                show(Notice(f"cannot write {self.out}, so the result is in {spare}"))

    def run_epochs(self) -> None:
        """Until a signal. `out` always tells of the last epoch, and no round is shown."""
        folder, job = self.folder, self.folder.role.job
        if check_writable(self.out).suffix != ".json":
            raise InputError("a continuous coordinator only keeps a .json file current: see --out.")
        log_path = check_writable(check_rolling(self.trace or folder.path / LOG_FILE))
        with folder.lock():
            store = folder.state_file(b"continuous")
            if not (saved := store.load()):  # later they are ours, even if a power cut spoilt them
                check_output(self.out, "record of an epoch")
                check_output(log_path, "trace")
            machine = ContinuousCoordinator(
                job, new_run_tag(), secured=bool(folder.keys), code=code_digest(), saved=saved
            )
            epoch_file = _EpochFile(self.out, job, machine)

            def save(_: Save) -> None:
                store.save(machine.saved())
                epoch_file.write()
                show_notices(Notice(_log_line(machine.last, job.stations)))

            if machine.last.epoch:
                show_notices(Notice(f"going on from epoch {machine.last.epoch}"))
            log = rolling_log(log_path) if job.settings.trace else None
            self._serve(machine, show_notices, save, log, on_tick=epoch_file.renew)

    def _serve(
        self,
        machine: Coordinator | ContinuousCoordinator,
        show: Show,
        save: Callable[[Save], None],
        log: Callable[[records.Data], None] | None,
        signalled: Callable[[int], None] = lambda _: None,
        on_tick: Callable[[], None] = lambda: None,
    ) -> None:
        role, job = self.folder.role, self.folder.role.job

        def check(_: float) -> list[Effect]:
            on_tick()
            if hooks.watch:
                hooks.watch(machine)
            return []

        reserve_open_files(len(job.agents))
        transport = Transport(COORDINATOR, role.bind, self.folder.keys, ipv6=role.ipv6)
        monitoring = monitored(self.monitor, job, show, continuous=role.continuous)
        with contextlib.closing(transport), monitoring as hooks:
            if isinstance(machine, Coordinator):
                machine.measure = transport.connections.measure
            task = f"{job.stations} stations to run {job.settings.algorithm}"
            show(Notice(f"{transport.description}, for {task}"))
            Loop(
                machine,
                transport,
                save=save,
                show=hooks.show,
                check=check,
                log=log,
                signalled=signalled,
                tick_s=0.02,
            ).run()


class _EpochFile:
    """epoch.json, whose `valid_until` is renewed for as long as the epoch's promises stand."""

    def __init__(self, path: Path, job: Job, machine: ContinuousCoordinator):
        self._path, self._job, self._machine = path, job, machine
        self._renew_at, self._could_write = 0.0, True

    def renew(self) -> None:
        if time.monotonic() > self._renew_at and self._machine.promises_stand:
            self.write()

    def write(self) -> None:
        job, last = self._job, self._machine.last
        self._renew_at = time.monotonic() + job.retry_s
        names = [last.rows.get(k) for k in range(job.stations)]
        figures = asdict(last)
        figures.update(rows=[row_digest(name) if name else None for name in names])
        record = EpochRecord(
            **figures,
            saved=now_utc(),
            unpromised=job.users_hearing(last.absent),
            valid_until=round(time.time() + job.silence_s, 3),
        )
        try:
            write_atomic(self._path, records.encode(records.to_data(EPOCH, record)), flush=False)
            self._could_write = True
        except WriteError as error:
            if self._could_write:
                show_notices(Notice(f"cannot write {self._path}: {error.why}. The epochs go on."))
            self._could_write = False


def _log_line(last: Summary, stations: int) -> str:
    return (
        f"{now_utc()} epoch {last.epoch}: {stations - len(last.absent)} of {stations} stations, "
        f"utility {formats.number(last.utility)} bit/s/Hz, {last.stop} in round {last.rounds}, "
        f"{last.seconds:.3f} s"
    )
