"""A wheel, and an install from git, each do the main job from a folder outside the checkout."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy
import pytest
from demo import demo_commands

ROOT = Path(__file__).parents[1]
pytestmark = pytest.mark.system  # building needs a package index
STUDY = """
draws = 2
scenario = {model = "random", stations = 3, antennas = 4}
grid = {algorithm = ["sca", "pricing", "leakage.py:Leakage"]}
"""


def call(*arguments, cwd):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(arguments, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def install(requirement, folder, *flags):
    call(sys.executable, "-m", "venv", "env", cwd=folder)
    call("env/bin/pip", "install", "--quiet", *flags, requirement, cwd=folder)
    home = call("env/bin/python", "-c", "import cobeam; print(cobeam.__file__)", cwd=folder)
    assert str(folder) in home


def borrow_dependencies(folder):
    # A folder named in a .pth has its own .pth files ignored, so the checkout stays off the path.
    (site,) = folder.glob("env/lib/*/site-packages")
    (site / "dependencies.pth").write_text(str(Path(numpy.__file__).parents[1]))


def run_the_demo(folder):
    for command in demo_commands():
        call("env/bin/cobeam", *command, cwd=folder)
    assert "Pick " in (folder / "results" / "demo.html").read_text()


def test_an_install_from_git_runs_the_main_job_and_names_a_missing_extra(tmp_path):
    install(f"git+{ROOT.as_uri()}", tmp_path)
    result = json.loads(call("env/bin/cobeam", "run", "--json", cwd=tmp_path))
    assert result["stop"] == "converged" and result["utility"] > result["history"][0]
    arguments = ["env/bin/cobeam", "run", "--solver", "clarabel"]
    refused = subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True)
    assert refused.returncode == 2 and "[cvxpy]" in refused.stderr
    borrow_dependencies(tmp_path)  # matplotlib, for the page
    run_the_demo(tmp_path)


def test_a_wheel_runs_a_users_method_on_processes_and_in_a_sweep(tmp_path):
    call(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, ROOT, cwd=tmp_path)
    install(next(tmp_path.glob("*.whl")), tmp_path, "--no-deps")
    borrow_dependencies(tmp_path)
    run_the_demo(tmp_path)
    shutil.copy(ROOT / "examples" / "leakage.py", tmp_path)
    method = ("--algorithm", "leakage.py:Leakage")
    result = json.loads(call("env/bin/cobeam", "run", *method, "--json", cwd=tmp_path))
    assert result["driver"] == "processes" and result["utility"] > result["history"][0]
    (tmp_path / "study.toml").write_text(STUDY)
    call("env/bin/cobeam", "sweep", "study.toml", *method, "--out", "study", cwd=tmp_path)
    script = "import cobeam; print(cobeam.load_sweep('study').summary().to_json(orient='records'))"
    rows = json.loads(call("env/bin/python", "-c", script, cwd=tmp_path))
    assert len(rows) == 3 and all(row["draws"] == 2 and not row["failed"] for row in rows)
    call("env/bin/cobeam", "deploy", "--out", "site", cwd=tmp_path)
    assert list((tmp_path / "site").rglob("station.py"))


USERS_SCRIPT = """
import numpy as np
import cobeam

cells = cobeam.generate(model="uma", stations=7, antennas="4x8", sites="sites.csv", seed=1)
data = cobeam.load(path="h.npy", axes="user,station,antenna,time", power_dbm=30, noise=np.ones(3))
strict: cobeam.Scenario = data.replace(outage=0.01)
result: cobeam.Result = cobeam.run(scenario="cells.toml", algorithm=cobeam.Method, hosts=["a"])
table: cobeam.Comparison = cobeam.compare(cells, ["sca", "hub"], link=["fibre", "dsl"])
track: cobeam.Track = cobeam.track({"model": "uma"}, "hub@10", speed_kmh=3, window=2, bits=4)
check: cobeam.Verification = cobeam.verify(cells, "result.json", samples="h.npy", preset="sionna")
study: cobeam.Sweep = cobeam.sweep("study.toml", "out", draws=3, algorithms=[cobeam.Method])
slot: cobeam.Slot = cobeam.evaluate(cells, result, utility="geometric").slots[0]
limit: cobeam.Bound = cobeam.bound("cells.toml", boxes=10)
"""
MISTAKES = {
    "cobeam.run(utilty=3)": "call-arg",
    "cobeam.run(max_rounds='many')": "arg-type",
    "cobeam.run(warm_start=True)": "call-arg",
    "cobeam.run().slots[0].user": "attr-defined",
    "cobeam.compare(algorithm='sca')": "call-arg",
    "cobeam.track('h.npy', windw=2)": "call-arg",
    "cobeam.load('h.npy', axis='user')": "call-arg",
    "cobeam.generate(station=3)": "call-arg",
    "cobeam.generate().replace(outtage=0.01)": "call-arg",
    "cobeam.verify('a.npz', 'r.json', drawz=3)": "call-arg",
    "cobeam.evaluate('a.npz', 'r.json', link='dsl')": "call-arg",
    "cobeam.sweep('study.toml', 'out', worker=1)": "call-arg",
}


def test_mypy_accepts_the_manuals_python_and_rejects_a_misspelt_option(tmp_path):
    call(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, ROOT, cwd=tmp_path)
    install(next(tmp_path.glob("*.whl")), tmp_path, "--no-deps")
    borrow_dependencies(tmp_path)
    manual = "".join(page.read_text() for page in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")])
    blocks = re.findall(r"^```python\n(.*?)^```$", manual, re.MULTILINE | re.DOTALL)
    assert any("cobeam.run(" in block for block in blocks)
    scripts = {f"manual_{number}.py": block for number, block in enumerate(blocks)}
    scripts |= {"user.py": USERS_SCRIPT, "wrong.py": "\n".join(["import cobeam", *MISTAKES])}
    for name, text in scripts.items():
        (tmp_path / name).write_text(text)
    mypy = [sys.executable, "-m", "mypy", "--python-executable=env/bin/python", "--output=json"]
    done = subprocess.run([*mypy, *scripts], cwd=tmp_path, capture_output=True, text=True)
    found = [json.loads(line) for line in done.stdout.splitlines()]
    errors = [(e["file"], e["line"], e["code"]) for e in found if e["severity"] == "error"]
    expected = [("wrong.py", line, code) for line, code in enumerate(MISTAKES.values(), 2)]
    assert errors == expected, done.stdout + done.stderr
