"""How the modules depend on each other, and what a user's own files can do to them."""

import subprocess
import sys


def test_a_script_named_beamforming_can_use_cobeam(tmp_path):
    script = "import cobeam\nprint(cobeam.run(algorithm='mrt').stop)"
    (tmp_path / "beamforming.py").write_text(script)
    printed = subprocess.check_output([sys.executable, "beamforming.py"], cwd=tmp_path, text=True)
    assert printed == "converged\n"
