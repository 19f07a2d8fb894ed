from commands import invoke
from demo import demo_commands

import cobeam
from scenarios.example import demo


def test_the_demo_serves_everyone_and_warns_of_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    printed = {command[0]: invoke(*command) for command in demo_commands()}
    assert list(printed) == ["scenario", "run", "compare", "report", "verify"]
    assert cobeam.load("results/demo.npz").digest == demo().digest, "Compose runs another network"

    result = cobeam.load_result("results/demo.json")
    assert (result.algorithm, result.driver, result.warnings) == ("sca", "processes", [])
    assert result.rates.min() > max(result.mrt_rates.min(), result.tdma_rates.min())
    assert all(word in printed["compare"] for word in ("Mbit/s", "ms", "kB", "hub", "tdma"))
    page = (tmp_path / "results" / "demo.html").read_text()
    assert 'class="verdict"' in page and '<ul class="caveats">' not in page
