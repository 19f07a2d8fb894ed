"""The page in Chromium, while runs go on."""

import contextlib
import signal

import pytest
from deployments import Site
from watching import NAME, Browser, free_address, scrape

import cobeam
from cobeam_base.formats import number

pytestmark = pytest.mark.system
TEXT = "document.body.innerText"


@pytest.fixture
def browser(tmp_path):
    with contextlib.closing(Browser(tmp_path / "profile")) as opened:
        yield opened


def test_it_follows_a_run_keeps_a_name_as_text_and_loads_nothing_else(browser):
    address, cells = free_address(), cobeam.generate(stations=3, antennas=3, seed=1)

    def progress(number, _):
        if number == 0:
            browser.open(address, width=375)
            assert browser.heard("Log.entryAdded") == []  # such as a refusal of the page's policy
        if number == 1:  # the page may have opened on the view from before the stations joined
            browser.until(f"{TEXT}.includes('3 of 3')")

    named = cobeam.Scenario(cells.Q, noise=cells.noise, name=NAME)
    cobeam.run(named, in_process=True, monitor=address, progress=progress, max_rounds=2)
    browser.until("!document.querySelector('#gone').hidden")
    assert browser.value("document.querySelector('h1').textContent") == f"sca on {NAME}"
    assert browser.value("[document.scripts.length, document.images.length]") == [1, 0]
    assert browser.value("document.documentElement.scrollWidth") <= 375
    assert browser.value("document.querySelectorAll('.map circle').length") == 3
    asked = {one["request"]["url"] for one in browser.heard("Network.requestWillBeSent")}
    assert asked - {"data:,"} == {f"http://{address}/", f"http://{address}/live"}
    assert browser.heard("Runtime.exceptionThrown") == []


def test_it_shows_a_deployed_station_late_then_lost_and_how_the_run_ended(browser, tmp_path):
    address = free_address()
    with contextlib.closing(Site(tmp_path)) as site:
        site.deploy_gated(deadline=15)  # the page has until then to show the station as late
        coordinator = site.start("coordinator", "--monitor", address)
        coordinator.expect("monitor: http")
        browser.open(address)
        browser.until(f"{TEXT}.includes('0 of 3')")
        for station in range(3):
            site.start(f"station-{station}")
        site.roles["station-1"].expect("at the gate")
        browser.until(f"{TEXT}.includes('waits for station 1')")
        assert scrape(address).one("node_sent_bytes_total", node="2") > 0

        site.roles["station-2"].signal(signal.SIGKILL)
        browser.until("document.querySelector('.flag.late')?.textContent == 'station 2: late'")
        coordinator.ends_with(1, "station 2 has been silent")
        browser.until("!document.querySelector('#gone').hidden")
        assert (
            browser.value("document.querySelector('.flag.lost').textContent") == "station 2: lost"
        )
        assert "ended: a station was lost" in browser.value(TEXT)
        assert number(site.result().utility) in browser.value(TEXT)
