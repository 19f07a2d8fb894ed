"""Which changes make a user's method another one, and how its files reach a far worker."""

import hashlib
import re
import shutil
import sys

import pytest

from bs_agent.user_methods import load_class, own_files, pack, unpack
from cobeam.running.fingerprint import fingerprint

MAIN = """
import json, numpy, cobeam
class Mine(cobeam.Method):
    def size(self):
        from fp_tools.steps import SIZE
        return SIZE
"""
FILES = {
    "mine.py": MAIN,
    "fp_tools/__init__.py": "",
    "fp_tools/steps.py": "from .deep import SIZE",
    "fp_tools/deep.py": "SIZE = 1",
}
SCRIPT = """
import cobeam, numpy as np
STEP = np.array([1.0])
scale = lambda beam: beam * STEP if "a" in {"a", "b", "c"} else beam
class Mine(cobeam.Method):
    def move(self, turn):
        return scale(turn.beam)
draws = 10
"""


@pytest.fixture
def written(tmp_path, monkeypatch):
    ours = re.compile(f"cobeam-method-|{re.escape(str(tmp_path))}")

    def write(name, **changes):
        monkeypatch.setattr(sys, "path", [one for one in sys.path if not ours.search(one)])
        for path, text in (FILES | {"fp_tools/unused.py": ""} | changes).items():
            (tmp_path / name / path).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name / path).write_text(text)
        return load_class(f"{tmp_path / name}/mine.py:Mine")

    yield write
    for name in [name for name in sys.modules if name.startswith("fp_tools")]:
        del sys.modules[name]


def test_a_file_counts_with_the_users_modules_that_it_imports(written, tmp_path):
    first = fingerprint(written("a"))
    assert own_files(tmp_path / "a" / "mine.py").keys() == FILES.keys()
    assert fingerprint(written("b", **{"fp_tools/unused.py": "x = 1"})) == first
    assert fingerprint(written("c", **{"fp_tools/deep.py": "SIZE = 2"})) != first


def test_a_file_that_imports_none_keeps_the_digest_that_stored_sweeps_have(written):
    alone = "import cobeam\nclass Mine(cobeam.Method): pass"
    assert (
        fingerprint(written("a", **{"mine.py": alone}))
        == hashlib.sha256(alone.encode()).hexdigest()
    )


def test_a_worker_without_the_files_gets_them_anew_when_they_change(written, tmp_path):
    for size in (1, 2):
        packed = pack(written("a", **{"fp_tools/deep.py": f"SIZE = {size}"}))
        shutil.rmtree(tmp_path / "a")
        assert unpack(packed)().size() == size


def test_a_scripts_class_counts_with_what_it_uses_and_no_more():
    def of(script):
        namespace = {"__name__": "__main__"}
        exec(script, namespace)
        return fingerprint(namespace["Mine"])

    assert of("\n\n" + SCRIPT.replace("draws = 10", "draws = 20")) == of(SCRIPT)
    for old, new in (("[1.0]", "[2.0]"), ("beam * STEP", "beam / STEP"), ("turn.beam", "turn.row")):
        assert of(SCRIPT.replace(old, new)) != of(SCRIPT)
