"""The process behind `cobeam coordinator`, which leaves a result, or keeps epoch.json current.

epoch.json has `epoch`, `attempt`, `absent`, `rows`, `rates`, the `unpromised` users, `utility`,
`rounds`, `stop`, `warm`, `seconds` and `valid_until`. In a continuous deployment,
`--trace NAME.jsonl` has each agent log what it sends in `messages.jsonl`, and the coordinator in
the named file. At 32 MB a log gains the suffix `.1`, replacing the one before. `--fresh` forgets
the gains of lost stations.
"""

import contextlib
import signal
import time
from collections.abc import Callable
from pathlib import Path

from msgspec.structs import asdict

from cobeam.deploy.role import (
    EPOCH_FILE,
    LOG_FILE,
    RESULT_FILE,
    RoleFolder,
    code_digest,
    row_digest,
)
from cobeam.monitor.hooks import monitored
from cobeam.results.beam_file import now_utc
from cobeam.results.result import Result
from cobeam.results.summary import summarise
from cobeam.running.run import result_or_raise
from cobeam_base import formats, records
from cobeam_base.errors import InputError
from cobeam_base.files import WriteError, check_writable, set_aside, write_atomic
from cobeam_base.stop import Stop
from coordinator.continuous import EPOCH, ContinuousCoordinator, EpochRecord, Summary
from coordinator.machine import Coordinator
from protocol.job import Job
from protocol.nodes import COORDINATOR
from protocol.runtime.effects import Effect, Notice, Progress, Save, Show
from protocol.runtime.loop import Loop, new_run_tag
from protocol.runtime.message_log import check_rolling, rolling_log, start_log
from protocol.runtime.system import reserve_open_files
from protocol.runtime.transport import Transport
from scenarios.outputs import check_output


class DeployedCoordinator:
    def __init__(
        self,
        folder: RoleFolder,
        out: Path | None,
        trace: Path | None,
        monitor: str | None,
        show: Show,
    ):
        self.out = out or folder.path / (EPOCH_FILE if folder.role.continuous else RESULT_FILE)
        self._folder, self._job = folder, folder.role.job
        self._trace, self._monitor, self._show = trace, monitor, show
        if trace and not self._job.settings.trace:
            raise InputError("this deployment keeps no trace. Give --trace to cobeam deploy first.")

    def run_once(self) -> Result:
        """SIGTERM and SIGHUP only suspend the run, and Ctrl-C ends it."""
        folder = self._folder
        result, is_kept = None, False

        def keep_result() -> None:
            """Before the stations are dismissed, so that a crash cannot lose a finished run."""
            nonlocal result, is_kept
            if is_kept:
                return
            is_kept, ending = True, machine.ending
            if machine.record:
                result = summarise(machine.record, "processes")
                self._save_early(result)
            if not (machine.resumable and ending and ending.cause is Stop.INTERRUPTED):
                folder.mark_ended(ending.reason if ending else "")
                store.clear()

        def save(_: Save) -> None:
            if machine.record:
                keep_result()
            else:
                store.save(machine.saved())

        def signalled(number: int) -> None:
            if not machine.ending:
                machine.resumable = number != signal.SIGINT

        with folder.lock():
            store = folder.state_file(code_digest())
            saved = store.load()
            for path in () if saved else (self.out, self._trace):
                if path and (kept := set_aside(path)):
                    self._show(Notice(f"the last run's {path.name} is now {kept}"))
            # Under Compose, which runs `once`, the host reads the trace as another user.
            start_log(self._trace, private=not self._folder.role.once)
            machine = Coordinator(
                self._job,
                new_run_tag(),
                secured=bool(folder.keys),
                code=code_digest(),
                metered=self._monitor is not None,
                saved=saved,
            )
            resumed = "resuming the run that was under way" if machine.sequencer else None
            log = folder.message_log(resumes=bool(saved))
            self._serve(machine, resumed, save, log, signalled)
            keep_result()
        return result_or_raise(machine, result)

    def _save_early(self, result: Result) -> None:
        """A failure here must not keep the run from ending. The command tries again."""
        spare = self._folder.path / RESULT_FILE
        try:
            result.save(self.out)
        except WriteError:
            with contextlib.suppress(WriteError):
                result.save(spare)
                self._show(Notice(f"cannot write {self.out}, so the result is in {spare}"))

    def run_epochs(self) -> None:
        """Until a signal. `out` always tells of the last epoch."""
        folder, job = self._folder, self._job
        if check_writable(self.out).suffix != ".json":
            raise InputError("a continuous coordinator only keeps a .json file current: see --out.")
        log_path = check_writable(check_rolling(self._trace or folder.path / LOG_FILE))
        with folder.lock():
            store = folder.state_file(b"continuous")
            if not (saved := store.load()):  # later they are ours, even if a power cut spoilt them
                check_output(self.out, "record of an epoch")
                check_output(log_path, "trace")
            machine = ContinuousCoordinator(
                job,
                new_run_tag(),
                secured=bool(folder.keys),
                code=code_digest(),
                saved=saved,
            )
            epoch_file = _EpochFile(self.out, job, machine, self._show)

            def save(_: Save) -> None:
                store.save(machine.saved())
                epoch_file.write()
                self._show(Notice(_log_line(machine.last, job.stations)))

            resumed = f"going on from epoch {machine.last.epoch}" if machine.last.epoch else None
            log = rolling_log(log_path) if job.settings.trace else None
            self._serve(machine, resumed, save, log, on_tick=epoch_file.renew)

    def _serve(
        self,
        machine: Coordinator | ContinuousCoordinator,
        resumed: str | None,
        save: Callable[[Save], None],
        log: Callable[[records.Data], None] | None,
        signalled: Callable[[int], None] = lambda _: None,
        on_tick: Callable[[], None] = lambda: None,
    ) -> None:
        """`resumed` tells the operator what a restart goes on from."""
        role, keys, job = self._folder.role, self._folder.keys, self._job

        def show(event: Progress | Notice) -> None:
            if isinstance(event, Notice) or not role.continuous:  # endless rounds would fill a log
                self._show(event)

        def check(_: float) -> list[Effect]:
            on_tick()
            if hooks.watch:
                hooks.watch(machine)
            return []

        reserve_open_files(len(job.agents))
        with (
            monitored(self._monitor, job, show, continuous=role.continuous) as hooks,
            contextlib.closing(
                Transport(COORDINATOR, role.bind, keys, ipv6=role.ipv6)
            ) as transport,
        ):
            if isinstance(machine, Coordinator):
                machine.measure = transport.connections.measure
            task = f"{job.stations} stations to run {job.settings.algorithm}"
            show(Notice(f"{transport.description}, for {task}"))
            if resumed:
                show(Notice(resumed))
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

    def __init__(self, path: Path, job: Job, machine: ContinuousCoordinator, show: Show):
        self._path, self._job, self._machine, self._show = path, job, machine, show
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
                self._show(Notice(f"cannot write {self._path}: {error.why}. The epochs go on."))
            self._could_write = False


def _log_line(last: Summary, stations: int) -> str:
    return (
        f"{now_utc()} epoch {last.epoch}: {stations - len(last.absent)} of {stations} stations, "
        f"utility {formats.number(last.utility)} bit/s/Hz, {last.stop} in round {last.rounds}, "
        f"{last.seconds:.3f} s"
    )
