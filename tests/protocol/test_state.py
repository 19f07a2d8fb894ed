from protocol.job import Job
from protocol.runtime.state import StateFile
from protocol.settings import Settings


def test_state_is_resumed_only_for_the_same_job_and_row(tmp_path):
    def store(seed=0, row=b"row"):
        return StateFile(tmp_path, Job((2,), (1.0,), (0.1,), (1.0,), Settings(seed=seed)), row)

    store().save({"run": 7})
    assert store().load() == {"run": 7}
    assert store(seed=1).load() is None and store(row=b"another").load() is None
