"""The process behind `cobeam coordinator`, which leaves a result, or keeps epoch.json current."""

import contextlib
import signal
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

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
from cobeam_base import records
from cobeam_base.errors import InputError
from cobeam_base.files import WriteError, check_writable, write_atomic
from cobeam_base.stop import Stop
from coordinator.continuous import EPOCH, ContinuousCoordinator, EpochRecord
from coordinator.machine import Coordinator
from coordinator.process import serve
from protocol.runtime.effects import Notice, Progress, Save, Show
from protocol.runtime.loop import new_run_tag
from protocol.runtime.message_log import check_rolling, rolling_log, start_log
from protocol.runtime.transport import Transport

C = TypeVar("C", Coordinator, ContinuousCoordinator)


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
            # Empty, lest an earlier run's values pass for this one's. Under Compose, which runs
            # `once`, the host reads the trace as another user.
            start_log(self._trace, private=not self._folder.role.once)
            store = folder.state_file(code_digest())
            saved = store.load()
            machine = self._machine(Coordinator, saved)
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
        folder, job, could_write = self._folder, self._job, True
        if check_writable(self.out).suffix != ".json":
            raise InputError("a continuous coordinator only keeps a .json file current: see --out.")
        log_path = check_writable(check_rolling(self._trace or folder.path / LOG_FILE))

        def save(_: Save) -> None:
            nonlocal could_write
            store.save(machine.saved())
            names = [machine.last.rows.get(k) for k in range(job.stations)]
            rows = [row_digest(name) if name else None for name in names]
            figures = asdict(machine.last)
            figures.update(rows=rows, saved=now_utc())
            record = EpochRecord(**figures)
            try:
                write_atomic(self.out, records.encode(records.to_data(EPOCH, record)), flush=False)
                could_write = True
            except WriteError as error:
                if could_write:
                    self._show(Notice(f"cannot write {self.out}: {error.why}. The epochs go on."))
                could_write = False

        with folder.lock():
            store = folder.state_file(b"continuous")
            machine = self._machine(ContinuousCoordinator, store.load())
            resumed = f"going on from epoch {machine.last.epoch}" if machine.last.epoch else None
            log = rolling_log(log_path) if job.settings.trace else None
            self._serve(machine, resumed, save, log)

    def _machine(self, kind: type[C], saved: bytes | None) -> C:
        secured, metered, code = bool(self._folder.keys), self._monitor is not None, code_digest()
        run = new_run_tag()
        return kind(self._job, run, secured=secured, code=code, metered=metered, saved=saved)

    def _serve(
        self,
        machine: Coordinator | ContinuousCoordinator,
        resumed: str | None,
        save: Callable[[Save], None],
        log: Callable[[records.Data], None] | None,
        signalled: Callable[[int], None] = lambda _: None,
    ) -> None:
        """`resumed` tells the operator what a restart goes on from."""
        role, job = self._folder.role, self._job

        def show(event: Progress | Notice) -> None:
            if isinstance(event, Notice) or not role.continuous:  # endless rounds would fill a log
                self._show(event)

        def listening(transport: Transport) -> None:
            task = f"{job.stations} stations to run {job.settings.algorithm}"
            show(Notice(f"{transport.description}, for {task}"))
            if resumed:
                show(Notice(resumed))

        with monitored(self._monitor, job, show, continuous=role.continuous) as hooks:
            serve(
                job,
                machine,
                role.bind,
                self._folder.keys,
                listening=listening,
                show=hooks.show,
                check=hooks.check(machine),
                save=save,
                signalled=signalled,
                log=log,
                ipv6=role.ipv6,
            )
