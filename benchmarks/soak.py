"""A continuous deployment under `hub`, on real processes with keys, through many epochs and kills.

    python benchmarks/soak.py [EPOCHS]

Each epoch's promises are checked against the true rates for its rows, with whatever a lost station
last published on the air. Station 0 is never killed, and the hub only near the beginning and the
end, so that a leak in either has time to show.
"""

import hashlib
import json
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

import cobeam
from cobeam.results.beam_file import BEAM
from cobeam_base import records
from cobeam_base.files import write_atomic

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
from deployments import Site
from epochs import faded, least_margin

STATIONS = 3
OPTIONS = {"algorithm": "hub", "utility": "geometric", "max_rounds": 1, "deadline": 2}
HUB_KILLS = (0.02, 0.05, 0.08, 0.96)  # shares of the way
STATION_KILLS = 16
MOST_GROWTH_MB = 2.0


class Soak:
    def __init__(self, site: Site):
        self.site, self.rng = site, np.random.default_rng(0)
        self.rows = {}  # by the name that epoch.json gives them
        self.supply = [
            [self._known(faded(site.scenario.row(k), self.rng)) for _ in range(50)]
            for k in range(STATIONS)
        ]
        for k in range(STATIONS):
            self._known(site.scenario.row(k))
        self.epoch = self.checked = self.with_absent = 0
        self.margin = np.inf

    def _known(self, row) -> bytes:
        content = row.to_bytes()
        self.rows[hashlib.sha256(content).hexdigest()[:16]] = row
        return content

    def feed(self, station: int) -> None:
        content = self.supply[station][self.rng.integers(50)]
        write_atomic(self.site.host / f"station-{station}" / "row.npz", content, flush=False)

    def next_epoch(self) -> tuple[dict, dict]:
        """The summary of an epoch that all present have published, and every beam.json."""
        give_up_at = time.monotonic() + 120
        while time.monotonic() < give_up_at:
            path = self.site.host / "coordinator" / "epoch.json"
            summary = json.loads(path.read_text()) if path.exists() else {"epoch": 0}
            if summary["epoch"] > self.epoch:
                paths = {k: self.site.host / f"station-{k}" / "beam.json" for k in range(STATIONS)}
                files = {k: self.site.beam_file(k) for k in paths if paths[k].exists()}
                due = {k: summary["epoch"] for k in paths if k not in summary["absent"]}
                is_whole = {k: files.get(k, {}).get("epoch") for k in due} == due
                if is_whole and all(one["epoch"] <= summary["epoch"] for one in files.values()):
                    self.epoch = summary["epoch"]
                    return summary, files
            time.sleep(0.002)
        raise SystemExit(
            f"no epoch followed {self.epoch}:\n{self.site.roles['coordinator'].output}"
        )

    def check(self, summary: dict, files: dict) -> None:
        absent = summary["absent"]
        assert all(files[k]["row"] == summary["rows"][k] for k in files if k not in absent)
        rows = {
            k: self.rows.get(name, self.site.scenario.row(k))
            for k, name in enumerate(summary["rows"])
        }
        sent = {k: records.from_data(BEAM, data, k).transmissions for k, data in files.items()}
        self.margin = min(self.margin, least_margin(self.site.scenario, rows, sent, absent))
        self.checked += 1
        self.with_absent += bool(absent)

    def footprint(self) -> dict[str, float]:
        """Resident MB of the two long-lived roles, and kB of all saved state."""
        roles = ("station-0", "coordinator")
        sizes = {
            name: psutil.Process(self.site.roles[name].child.pid).memory_info().rss / 1e6
            for name in roles
        }
        files = self.site.host.glob("*/state/[!.]*")
        return sizes | {"state": sum(path.stat().st_size for path in files) / 1e3}


def soak(site: Site, epochs: int) -> bool:
    site.use(cobeam.generate(stations=STATIONS, antennas=4, seed=1))
    site.deploy("--continuous", **OPTIONS)
    site.start_all()
    run = Soak(site)
    kills = [(share * epochs, "coordinator") for share in HUB_KILLS]
    count = min(STATION_KILLS, epochs // 50)
    kills += [((n + 0.5) / count * 0.9 * epochs, f"station-{1 + n % 2}") for n in range(count)]
    kills.sort()
    returns, footprints, killed = {}, [], 0
    last = run.next_epoch()
    began = time.perf_counter()
    while run.epoch < epochs:
        run.feed(run.epoch % STATIONS if not returns else 0)
        run.check(*last)
        if kills and run.epoch >= kills[0][0]:
            role, killed = kills.pop(0)[1], killed + 1
            time.sleep(run.rng.uniform(0, 0.03))  # anywhere within an epoch
            site.roles[role].kill()
            # Every other station stays away until the rest have gone on without it.
            returns[role] = run.epoch + (10 if role != "coordinator" and killed % 4 < 2 else 0)
        for role in [role for role, epoch in returns.items() if run.epoch >= epoch]:
            del returns[role]
            site.start(role)
        last = run.next_epoch()
        if len(footprints) < 2 and run.epoch >= (0.12, 0.95)[len(footprints)] * epochs:
            footprints.append((run.epoch, run.footprint()))
    run.check(*last)

    print(f"{run.epoch} epochs in {time.perf_counter() - began:.0f} s, with {killed} kills")
    print(f"{run.checked} checked, {run.with_absent} of them with a station lost")
    print(f"least true rate less promised rate: {run.margin:.2g} bit/s/Hz")
    for epoch, sizes in footprints:
        print(
            f"at epoch {epoch}: station 0 {sizes['station-0']:.1f} MB, hub "
            f"{sizes['coordinator']:.1f} MB, saved state {sizes['state']:.1f} kB"
        )
    print(f"station 0 logged {len(site.roles['station-0'].output.splitlines())} lines")
    (_, early), (_, late) = footprints
    is_flat = all(
        late[name] - early[name] < MOST_GROWTH_MB for name in ("station-0", "coordinator")
    )
    return is_flat and run.margin > -1e-9


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        site = Site(Path(folder))
        try:
            held = soak(site, int(sys.argv[1]) if len(sys.argv) > 1 else 10_000)
        finally:
            site.close()
    sys.exit(0 if held else "a promise was overstated, or memory grew")


if __name__ == "__main__":
    main()
