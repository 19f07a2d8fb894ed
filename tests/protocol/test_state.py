import errno
import fcntl
import json
import os
import stat
import sys
from pathlib import Path
from unittest.mock import Mock

import filelock
import pytest

from cobeam_base import records
from cobeam_base.errors import InputError
from cobeam_base.files import is_locked, locked, write_atomic
from coordinator.continuous import EPOCH, ContinuousCoordinator
from protocol.job import Job
from protocol.runtime.storage import StateFile, StateNotSaved, dumps
from protocol.settings import Settings

FORMATS = Path(__file__).parents[1] / "formats"


def store(folder, seed=0, row=b"row"):
    return StateFile(folder, Job((2,), (1.0,), (0.1,), (1.0,), Settings(seed=seed)), row)


def test_state_is_resumed_only_for_the_same_job_and_row(tmp_path):
    store(tmp_path).save(dumps({"run": 7}))
    assert store(tmp_path).load() == dumps({"run": 7})
    assert store(tmp_path, seed=1).load() is None and store(tmp_path, row=b"other").load() is None


def test_the_newest_whole_save_is_resumed(tmp_path):
    saving = store(tmp_path)
    for step, checkpoint in enumerate([False, True, False]):
        saving.save(dumps({"step": step}), checkpoint)
        assert store(tmp_path).load() == dumps({"step": step})
    (tmp_path / "latest.msgpack").write_bytes(b"")
    assert store(tmp_path).load() == dumps({"step": 1})
    for step, size in ((3, 900), (4, 0), (5, 0)):  # each by a new process, as after a restart
        saving = store(tmp_path)
        saving.load()
        saving.save(dumps({"step": step} | dict.fromkeys(range(size))))
    assert store(tmp_path).load() == dumps({"step": 5})
    (tmp_path / "flushed-b.msgpack").write_bytes(b"torn")
    assert store(tmp_path).load() == dumps({"step": 4})
    (tmp_path / "flushed-a.msgpack").write_bytes(b"damaged")
    with pytest.raises(InputError, match="--fresh"):
        store(tmp_path).load()


def test_results_and_checkpoints_are_flushed_with_their_folder(tmp_path, monkeypatch):
    is_folder = []
    monkeypatch.setattr(
        os, "fsync", lambda fd: is_folder.append(stat.S_ISDIR(os.fstat(fd).st_mode))
    )
    monkeypatch.setattr(os, "fdatasync", os.fsync, raising=False)
    write_atomic(tmp_path / "result.json", "{}")
    store(tmp_path).save(dumps({}), checkpoint=True)
    store(tmp_path).save(dumps({}), checkpoint=False)
    assert is_folder == [False, True] * 2

    saving = store(tmp_path)
    saving.save(dumps({}), checkpoint=True)  # over the file that is there
    assert is_folder[4:] == [False]


def test_a_full_disk_keeps_the_last_state(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    saving = store(tmp_path)
    saving.save(dumps({"step": 1}))
    monkeypatch.setattr(os, "fdatasync", full, raising=False)
    with pytest.raises(StateNotSaved, match=r"No space left.*it resumes"):
        saving.save(dumps({"step": 2}))
    assert store(tmp_path).load() == dumps({"step": 1}) and len(list(tmp_path.iterdir())) == 1


def test_a_folder_has_one_holder(tmp_path):
    with locked(tmp_path, "taken"):
        assert is_locked(tmp_path)
        with pytest.raises(InputError, match="taken"), locked(tmp_path, "taken"):
            pass
    assert not is_locked(tmp_path)


def test_a_continuous_coordinator_resumes_from_the_state_of_release_1_1():
    folder = FORMATS / "continuous-state-1"
    job = records.convert(json.loads((folder / "job.json").read_text()), Job)
    machine = ContinuousCoordinator(job, 1, saved=StateFile(folder, job, b"continuous").load())
    assert (machine.last.epoch, machine.last.rows[2]) == (1, b"2")
    assert machine.state.gains[2][2] == 0.8964086872732623


def test_the_record_of_an_epoch_opens_whole_and_damage_is_named():
    stored = json.loads((FORMATS / "epoch-1.json").read_text())
    record = records.load(EPOCH, FORMATS / "epoch-1.json")
    assert records.to_data(EPOCH, record) == stored | {
        "epoch_format": 2,
        "unpromised": None,
        "valid_until": None,
        "basis": None,
        "attempt": 0,
    }
    stored["rates"][3] = "fast"
    with pytest.raises(InputError, match=r"rates\[3\]"):
        records.from_data(EPOCH, stored, "epoch.json")


def test_the_newest_record_of_an_epoch_opens_whole():
    stored = json.loads((FORMATS / "epoch-2.json").read_text())
    assert records.to_data(EPOCH, records.load(EPOCH, FORMATS / "epoch-2.json")) == stored


@pytest.mark.parametrize("error", [NotImplementedError(), OSError(errno.ENOLCK, "No locks")])
def test_a_file_system_without_locks_is_named(tmp_path, monkeypatch, error):
    monkeypatch.setattr(filelock.FileLock, "acquire", Mock(side_effect=error))
    with pytest.raises(InputError, match=r"cannot lock .*\.lock"), locked(tmp_path, "taken"):
        pass


def test_macos_is_asked_to_empty_the_drives_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "platform", "darwin")
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", control := Mock())
    write_atomic(tmp_path / "state", b"kept")
    assert control.call_args.args[1] == 51
