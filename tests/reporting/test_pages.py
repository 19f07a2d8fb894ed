import html
import json
import re
import shutil
import sys
from dataclasses import replace

import numpy as np
import pytest
from commands import command, invoke

import cobeam
from cobeam_base.caveats import Caveat
from cobeam_base.formats import number

MARKUP = '</title><script>document.title = "x"</script><img src=x> & $\\bad{$'


def read(page):
    """A page's text, and the kinds of its plots."""
    content = page.read_text(encoding="utf-8")
    words = html.unescape(re.sub(r"<[^>]*>", " ", content))
    return " ".join(words.split()), re.findall(r'<figure id="([^"]*)"', content)


def test_the_command_writes_the_page_and_every_figure(tmp_path):
    scenario = cobeam.generate("hex", rings=0)
    cobeam.save_scenario(scenario, tmp_path / "s.npz")
    result = cobeam.run(scenario, algorithm="pricing", trace=True, in_process=True)
    result.save(tmp_path / "r.mat")
    done = command("report", "r.mat", "--scenario", "s.npz", "--figures", "figures", cwd=tmp_path)
    assert (done.returncode, done.stdout) == (0, ""), done.stderr
    text, kinds = read(tmp_path / "r.html")
    assert kinds == ["convergence", "rates", "beams", "traffic", "map", "timeline"]
    for kind in kinds:
        assert (tmp_path / "figures" / f"{kind}.pdf").read_bytes().startswith(b"%PDF")
        assert (tmp_path / "figures" / f"{kind}.png").read_bytes().startswith(b"\x89PNG")
    assert f"Utility {number(result.utility)}" in text
    assert f"Traffic {result.traffic.values:,}" in text


def test_the_page_holds_every_caveat(tmp_path):
    result = cobeam.run(algorithm="pricing", bits=4, max_rounds=2, in_process=True)
    text, kinds = read(cobeam.report(result, tmp_path / "r.html"))
    assert result.warnings and result.departures
    for caveat in (*result.warnings, *result.departures, "is an estimate", "simulated clock"):
        assert caveat in text
    assert "stop: max-rounds" in text
    assert "timeline" not in kinds and "trace=True" in text
    assert "uniform linear array" in text


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("case", ["silent", "one cell", "unreached"])
def test_empty_and_missing_parts_still_make_a_page(case, traced, tmp_path):
    if case == "silent":
        result = cobeam.evaluate(cobeam.generate(stations=30, antennas=2), np.zeros((30, 2)))
        says = "counts no traffic"
    elif case == "one cell":
        scenario = cobeam.generate(stations=1, antennas=1)
        result = cobeam.run(scenario, algorithm="tdma", in_process=True, trace=True)
        says = "has no rounds"
    else:
        slots, says = (
            [traced.slots[0]._replace(beams=traced.beams * np.nan)],
            "station 2 fell silent",
        )
        result = replace(traced, slots=slots, mrt_rates=None, stop="station-lost", failure=says)
    result.save(tmp_path / "r.json")
    text, kinds = read(cobeam.report(tmp_path / "r.json", tmp_path / "r.html"))
    assert says in text
    assert kinds[:3] == ["convergence", "rates", "beams"]
    assert not re.search(r"\bnan\b", text)


def test_users_text_stays_text_and_nothing_is_fetched(traced, tmp_path):
    settings = traced.settings | {"parameters": {MARKUP: MARKUP}, MARKUP: "\ud800"}
    result = replace(
        traced, algorithm=MARKUP, caveats=[Caveat("stored", MARKUP)], settings=settings
    )
    page = cobeam.report(result, tmp_path / "r.html")
    content = page.read_text(encoding="utf-8")
    assert "<script" not in content
    sources = re.findall(r"<[^>]* (?:src|href)=(.{6})", content)
    assert sources == ['"data:'] * 5
    assert read(page)[0].count(MARKUP) >= 5


def test_a_comparison_page_says_why_a_scheme_is_missing(comparison, tmp_path):
    comparison.save(tmp_path / "c.json")
    text, kinds = read(cobeam.report(tmp_path / "c.json", tmp_path / "c.html"))
    assert kinds[:2] == ["summary", "delay"]
    assert {"values", "time", "bytes", "wire_bytes", "convergence", "rates"} < set(kinds)
    assert all(sentence in text for sentence in comparison.answer().splitlines())
    assert f"zf did not run: {comparison.skipped['zf']}" in text
    for result in comparison.results:
        assert f"{result.algorithm} {number(result.utility)}" in text


def test_compare_plots_and_refuses_a_bad_name_before_it_runs(tmp_path):
    words = ("compare", "--algorithms", "pricing,tdma", "--in-process", "--plot")
    assert command(*words, "c.pdf", cwd=tmp_path).returncode == 0
    assert (tmp_path / "c.pdf").read_bytes().startswith(b"%PDF")
    refused = command(*words, "c.doc", cwd=tmp_path)
    assert refused.returncode == 2
    assert ".pdf" in refused.stderr and "running" not in refused.stderr


def test_a_sweep_page_has_its_tables_and_admits_to_failed_and_missing_draws(sweep, tmp_path):
    folder = shutil.copytree(sweep.folder, tmp_path / "sweep")
    max(folder.glob("parts/*")).unlink()
    invoke("report", folder)
    text, kinds = read(folder / "report.html")
    assert kinds[:5] == ["snr_db", "eta", "convergence", "rates", "values"]
    assert "<i>SNR</i> study" in text
    assert re.search(r"zf failed in (15|20) of \1 runs", text)  # the lost part may be its own
    assert "not finished" in text
    paired = cobeam.load_sweep(folder).paired().query("algorithm == 'pricing'").dropna()
    assert f"pricing mrt {number(paired.difference.iloc[0])}" in text


@pytest.mark.parametrize(
    ("path", "value"),
    [
        ("history", []),
        ("history", [1e308, -1e308]),
        ("stations", [3]),
        ("settings.weights", "many"),
        ("settings.utility", {}),
        ("costs.seconds", [1]),
        ("traffic.links.bytes", [[1, 2], [3]]),
        ("traffic.links.sender", [0, 1, 2, 3, "$x"]),
        ("traffic.by_kind.data", None),
        ("trace", "yes"),
        ("trace.messages", [{"sender": 99, "receiver": 0, "sent": 0, "received": 1, "kind": ""}]),
        ("trace.solves", [{"node": 0, "start": None, "end": 1}]),
    ],
)
def test_a_damaged_result_gets_a_short_error_and_no_page(traced, tmp_path, path, value):
    document = place = json.loads(json.dumps(traced.to_dict()))
    *parents, last = path.split(".")
    for key in parents:
        place = place[key]
    place[last] = value
    (tmp_path / "r.json").write_text(json.dumps(document))
    with pytest.raises(cobeam.InputError, match="damaged"):
        cobeam.report(tmp_path / "r.json", tmp_path / "r.html")
    assert not (tmp_path / "r.html").exists()


@pytest.mark.parametrize("label", [{}, "5", None])
def test_a_sweep_with_a_damaged_grid_gets_a_short_error(sweep, tmp_path, label):
    manifest = shutil.copytree(sweep.folder, tmp_path / "sweep") / "sweep.json"
    document = json.loads(manifest.read_text())
    document["points"][0][0] = label
    manifest.write_text(json.dumps(document))
    with pytest.raises(cobeam.InputError, match="damaged"):
        cobeam.plot(manifest, "snr_db")


def test_wrong_paths_are_named_and_nothing_is_lost(traced, tmp_path):
    saved, page = tmp_path / "r.json", tmp_path / "r.html"
    traced.save(saved)
    (tmp_path / "cut.json").write_bytes(saved.read_bytes()[:500])
    (tmp_path / "t.json").write_text('{"trace_format": 1}')
    for source, out, figures, says in [
        (tmp_path / "absent.json", page, None, "absent.json"),
        (tmp_path / "cut.json", page, None, "not valid JSON"),
        (tmp_path / "t.json", page, None, "only a trace"),
        (tmp_path, page, None, "holds no sweep"),
        (saved, saved, None, "must end in .html"),
        (saved, page, saved, "cannot write"),
    ]:
        with pytest.raises(cobeam.InputError, match=says):
            cobeam.report(source, out, figures=figures)
    assert not page.exists()
    assert cobeam.load_result(saved).utility == traced.utility


def test_without_matplotlib_the_error_names_the_extra(traced, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(cobeam.InputError, match=r"\[plots\]"):
        cobeam.plot(traced)
