"""`sketch` against `hub` and `central-hub`: python benchmarks/sketch.py [PART [SEEDS]] [SEEDS]

It prints the tables of docs/sketch.md. The parts are rates, backhaul and per_antenna.
Munich needs munich_sionna_rt.npy in the folder that COBEAM_TEST_DATA names.
"""

import os
import sys
from dataclasses import replace
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # a core for each node

import numpy as np

import cobeam

FIRST_SEED = 3  # the method's constants were chosen on seeds 0 to 2
CITY = {"model": "uma", "rayleigh": True}
MUNICH = {"preset": "sionna-rt", "power_dbm": 30, "noise_dbm": -92, "estimate": "plain"}
NETWORKS = {
    "K = 6, Nt = 8": {"stations": 6, "antennas": 8},
    "K = Nt = 4, 20 dB, η = 1": {"stations": 4, "antennas": 4, "snr_db": 20, "eta": 1},
    "21 `uma`, Nt = 8": CITY | {"antennas": 8},
    "21 `uma`, Nt = 32": CITY | {"antennas": 32},
    "21 `uma`, Nt = 64": CITY | {"antennas": 64},
    "21 `uma`, `4x8x2`": CITY | {"antennas": "4x8x2"},
    "21 `uma`, 4 users a cell, Nt = 8": CITY | {"antennas": 8, "users_per_cell": 4},
    "21 `uma`, 4 users a cell, Nt = 32": CITY | {"antennas": 32, "users_per_cell": 4},
    "57 `uma`, Nt = 32": CITY | {"antennas": 32, "rings": 2},
    "K = 6, Nt = 32": {"stations": 6, "antennas": 32},
}


def run(scenario: cobeam.Scenario, algorithm: str, **options: object) -> cobeam.Result:
    options = {"utility": "geometric", "in_process": True} | options
    return cobeam.run(scenario, algorithm=algorithm, **options)


def draws(seeds: int, **settings: object) -> list[cobeam.Scenario]:
    return [cobeam.generate(seed=FIRST_SEED + seed, **settings) for seed in range(seeds)]


def rates(seeds: int) -> None:
    print(
        "| network | `sketch`, % of `hub` (worst) | hops: `sketch`, `hub` | kB a site: the same |"
    )
    for name, settings in NETWORKS.items():
        rate_row(name, draws(seeds, **settings))
    path = Path(os.environ.get("COBEAM_TEST_DATA", "."), "munich_sionna_rt.npy")
    if path.exists():
        rate_row("Munich", [cobeam.load(path, **MUNICH)])
    for utility in ("sum", "max-min"):
        rate_row(f"21 `uma`, Nt = 8, {utility}", draws(seeds, **CITY), utility=utility)


def rate_row(name: str, scenarios: list[cobeam.Scenario], **options: object) -> None:
    found = []
    for scenario in scenarios:
        sketch, hub = (
            run(scenario, each, radio="shannon", **options) for each in ("sketch", "hub")
        )
        payload = [each.traffic.bytes / scenario.stations / 1e3 for each in (sketch, hub)]
        found.append((100 * sketch.utility / hub.utility, sketch.hops, hub.hops, *payload))
    share, hops, hub_hops, size, hub_size = np.mean(found, axis=0)
    costs = f"{hops:.0f}, {hub_hops:.0f} | {size:.1f}, {hub_size:.1f}"
    print(f"| {name} | {share:.1f} ({min(found)[0]:.1f}) | {costs} |", flush=True)


def backhaul(seeds: int) -> None:
    """21 `uma` cells at the defaults. The hub or centre has a fast line, as an operator's would."""
    print("| Nt | scheme | % of `hub` (worst) | hops | wire kB | ms on `fibre` | ms on `dsl` |")
    schemes = "hub", "sketch", "central-hub"
    for scheme in schemes:  # so that no time holds an import
        run(cobeam.generate("uma", rings=0), scheme)
    for antennas in (8, 32, 64):
        scenarios = draws(seeds, model="uma", antennas=antennas)
        found = {
            scheme: np.array([costs(each, scheme) for each in scenarios]) for scheme in schemes
        }
        for scheme, table in found.items():
            share = 100 * table[:, 0] / found["hub"][:, 0]
            cells = " | ".join(f"{cost:,.0f}" for cost in table[:, 1:].mean(0))
            print(f"| {antennas} | `{scheme}` | {share.mean():.1f} ({share.min():.1f}) | {cells} |")


def costs(scenario: cobeam.Scenario, scheme: str) -> tuple[float, ...]:
    fibre, dsl = (
        run(scenario, scheme, link=link, centre_link="ideal") for link in ("fibre", "dsl")
    )
    times = 1e3 * fibre.seconds.coordination, 1e3 * dsl.seconds.coordination
    return dsl.utility, dsl.hops, dsl.traffic.wire_bytes / 1e3, *times


def per_antenna(seeds: int) -> None:
    print("| Nt | `hub`, % of its rate under a total limit | `sketch` (worst) | its kB a site |")
    for antennas in (8, 32):
        found = []
        for free in draws(seeds, antennas=antennas, **CITY):
            limited, whole = replace(free, per_antenna=True), run(free, "hub", radio="shannon")
            hub, sketch = (run(limited, each, radio="shannon") for each in ("hub", "sketch"))
            shares = (100 * each.utility / whole.utility for each in (sketch, hub))
            found.append((*shares, sketch.traffic.bytes / free.stations / 1e3))
        share, hub_share, size = np.mean(found, axis=0)
        print(f"| {antennas} | {hub_share:.1f} | {share:.1f} ({min(found)[0]:.1f}) | {size:.1f} |")


if __name__ == "__main__":
    count = int(sys.argv[2]) if len(sys.argv) > 2 else 5
    for part in (rates, backhaul, per_antenna):
        if len(sys.argv) < 2 or sys.argv[1] == part.__name__:
            part(count)
