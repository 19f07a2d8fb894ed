import errno
import os
import stat

import pytest

from cobeam_base.errors import InputError
from cobeam_base.files import is_locked, locked, write_atomic
from protocol.job import Job
from protocol.runtime.state import StateFile, StateNotSaved
from protocol.settings import Settings


def store(folder, seed=0, row=b"row"):
    return StateFile(folder, Job((2,), (1.0,), (0.1,), (1.0,), Settings(seed=seed)), row)


def test_state_is_resumed_only_for_the_same_job_and_row(tmp_path):
    store(tmp_path).save({"run": 7})
    assert store(tmp_path).load() == {"run": 7}
    assert store(tmp_path, seed=1).load() is None and store(tmp_path, row=b"other").load() is None


def test_the_newest_whole_save_is_resumed(tmp_path):
    saving = store(tmp_path)
    for step, checkpoint in enumerate([False, True, False]):
        saving.save({"step": step}, checkpoint)
        assert store(tmp_path).load() == {"step": step}
    (tmp_path / "latest.msgpack").write_bytes(b"")
    assert store(tmp_path).load() == {"step": 1}
    for step, size in ((3, 900), (4, 0), (5, 0)):  # each by a new process, as after a restart
        saving = store(tmp_path)
        saving.load()
        saving.save({"step": step} | dict.fromkeys(range(size)))
    assert store(tmp_path).load() == {"step": 5}
    (tmp_path / "flushed-b.msgpack").write_bytes(b"torn")
    assert store(tmp_path).load() == {"step": 4}
    (tmp_path / "flushed-a.msgpack").write_bytes(b"damaged")
    with pytest.raises(InputError, match="--fresh"):
        store(tmp_path).load()


def test_results_and_checkpoints_are_flushed_with_their_folder(tmp_path, monkeypatch):
    is_folder = []
    monkeypatch.setattr(
        os, "fsync", lambda fd: is_folder.append(stat.S_ISDIR(os.fstat(fd).st_mode))
    )
    write_atomic(tmp_path / "result.json", "{}")
    store(tmp_path).save({}, checkpoint=True)
    store(tmp_path).save({}, checkpoint=False)
    assert is_folder == [False, True] * 2

    saving = store(tmp_path)
    monkeypatch.setattr(os, "fdatasync", os.fsync, raising=False)
    saving.save({}, checkpoint=True)  # over the file that is there
    assert is_folder[4:] == [False]


def test_a_full_disk_keeps_the_last_state(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    saving = store(tmp_path)
    saving.save({"step": 1})
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(StateNotSaved, match=r"No space left.*it resumes"):
        saving.save({"step": 2})
    assert store(tmp_path).load() == {"step": 1} and len(list(tmp_path.iterdir())) == 1


def test_a_folder_has_one_holder(tmp_path):
    with locked(tmp_path, "taken"):
        assert is_locked(tmp_path)
        with pytest.raises(InputError, match="taken"), locked(tmp_path, "taken"):
            pass
    assert not is_locked(tmp_path)
