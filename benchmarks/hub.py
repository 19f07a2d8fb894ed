"""What hub pricing achieves, and what it costs. Run: python benchmarks/hub.py [PART...]

Munich needs the ray-traced file munich_sionna_rt.npy in the folder that COBEAM_TEST_DATA names.
"""

import itertools
import os
import sys
from dataclasses import replace
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

import cobeam
from cobeam.studies.draws import solve_stacked
from cobeam_maths import batch
from cobeam_maths.antennas import antenna_load, within_limit
from cobeam_maths.draws import Problems
from protocol.settings import Settings

ROOT = Path(__file__).resolve().parents[1]
NETWORKS = [  # name, seeds, the generator's settings, utilities
    ("K=Nt=4, 20 dB, eta 1", 10, {"stations": 4, "antennas": 4, "snr_db": 20, "eta": 1}, 2),
    ("K=6, Nt=2", 10, {"stations": 6, "antennas": 2}, 1),
    ("K=6, Nt=8", 10, {"stations": 6, "antennas": 8}, 2),
    ("K=16, Nt=4", 3, {"stations": 16, "antennas": 4}, 1),
    ("hex, 21 cells", 3, {"model": "hex", "rings": 1}, 2),
]
SCHEMES = {
    "tdma": {"algorithm": "tdma"},
    "central-pricing": {"algorithm": "central-pricing"},
    "hub --slots 1": {"algorithm": "hub", "slots": 1},
    "hub": {"algorithm": "hub"},
}


def run(scenario: cobeam.Scenario, utility: str = "geometric", **options: object) -> cobeam.Result:
    return cobeam.run(scenario, utility=utility, in_process=True, **options)


def scaled(scenario: cobeam.Scenario) -> np.ndarray:
    noise = (scenario.noise + scenario.rest)[scenario.link_user]
    return scenario.link_Q * (scenario.power[scenario.link_station] / noise)[:, None, None]


def solve(scenarios: list[cobeam.Scenario], **options: object) -> list:
    first, Q = scenarios[0], np.array([scaled(each) for each in scenarios])
    problems = Problems.of(first.network, Q, first.weights, first.outage)
    return batch.solve(problems, Settings.of(options))


def print_row(name: str, scenarios: list[cobeam.Scenario], utility: str) -> None:
    cells = []
    for scheme, options in SCHEMES.items():
        found = solve(scenarios, utility=utility, **options)
        mean, rounds = np.mean([[each.utility, each.rounds] for each in found], axis=0)
        cells.append(f"{scheme} {mean:.4g} ({rounds:.0f})")
    print(f"  {name}, {utility}:", ", ".join(cells), flush=True)


def utilities() -> None:
    print("Mean rate (rounds), over seeds from 0")
    for name, seeds, settings, count in NETWORKS:
        scenarios = [cobeam.generate(seed=seed, **settings) for seed in range(seeds)]
        for utility in ("geometric", "max-min")[:count]:
            print_row(name, scenarios, utility)
    path = Path(os.environ.get("COBEAM_TEST_DATA", "."), "munich_sionna_rt.npy")
    if path.exists():
        munich = cobeam.load(
            path, preset="sionna-rt", power_dbm=30, noise_dbm=-92, estimate="plain"
        )
        for utility in ("geometric", "sum"):
            print_row("Munich", [munich], utility)
        print("  verify passes on Munich:", cobeam.verify(munich, run(munich, algorithm="hub")).ok)


def guarantees() -> None:
    print(
        "The hub's worst ratio to TDMA and to --slots 1: 120 networks of 4 stations, -10 to 70 dB"
    )
    groups = [
        [
            cobeam.generate(
                stations=4, antennas=antennas, snr_db=snr_db, eta=eta, rank=rank, seed=s
            )
            for snr_db, eta, s in itertools.product((-10, 10, 25, 40, 70), (0.1, 1), range(4))
        ]
        for antennas, rank in ((2, 2), (4, 1), (8, 2))
    ]
    for utility in ("sum", "geometric", "harmonic", "max-min"):
        tdma, single, mixed = (
            np.array(
                [o.utility for g in groups for o in solve(g, utility=utility, **SCHEMES[name])]
            )
            for name in ("tdma", "hub --slots 1", "hub")
        )
        print(f"  {utility}: {(mixed / tdma).min():.4f}, {(mixed / single).min():.4f}", flush=True)


def backhaul() -> None:
    print("examples/hex-57.toml, geometric: utility, hops, wire bytes")
    scenario = cobeam.load(ROOT / "examples" / "hex-57.toml")
    rival = run(scenario, algorithm="parallel-pricing")
    for name in ("parallel-pricing", "hub --slots 1", "hub"):
        result = run(scenario, **SCHEMES[name]) if name in SCHEMES else rival
        sent, gain = result.traffic, result.utility / rival.utility
        saving = rival.traffic.wire_bytes / sent.wire_bytes
        print(
            f"  {name}: {result.utility:.4g} ({gain:.1%}), {result.hops} hops, "
            f"{sent.wire_bytes:,} bytes (1/{saving:.0f})"
        )


def several_users() -> None:
    print("Four users a cell, geometric, seeds 0 to 2: hub against MRT on equal slots")
    for name, settings, fading in (
        ("hex, 21 cells", {"model": "hex", "rings": 1}, "exact"),
        ("uma, 57 cells, Rayleigh formula", {"model": "uma", "rings": 2}, "rayleigh"),
        ("uma, 57 cells, direct rays", {"model": "uma", "rings": 2}, "exact"),
    ):
        cells = []
        for seed in range(3):
            scenario = cobeam.generate(users_per_cell=4, seed=seed, **settings)
            hub, mrt = (run(scenario, algorithm=each, fading=fading) for each in ("hub", "mrt"))
            ratio = hub.utility / mrt.utility
            cells.append(f"{hub.utility:.3f} / {mrt.utility:.3f} = {ratio:.2f} ({hub.rounds})")
        print(f"  {name}:", ", ".join(cells), flush=True)


def in_mbps(scenarios: list[cobeam.Scenario], **options: object) -> np.ndarray:
    settings = Settings.of({"bandwidth_mhz": scenarios[0].bandwidth_hz / 1e6, **options})
    return np.array([result.utility_mbps for result in solve_stacked(scenarios, settings)])


def megabits() -> None:
    print("Three uma cells, seeds 0 to 119, in Mbit/s: the hub's worst ratio, and seeds under 0.99")
    scenarios = [cobeam.generate("uma", rings=0, seed=seed) for seed in range(120)]
    schemes = {name: SCHEMES[name] for name in ("hub", "hub --slots 1", "tdma")}
    for utility in ("geometric", "sum", "max-min"):
        hub, *rivals = (
            in_mbps(scenarios, utility=utility, **options)
            for options in (*schemes.values(), {"algorithm": "mrt"})
        )
        cells = [
            f"{name} {(hub / rival).min():.3f} ({np.sum(hub < 0.99 * rival)})"
            for name, rival in zip([*schemes, "mrt"][1:], rivals, strict=True)
        ]
        print(f"  {utility}:", ", ".join(cells), flush=True)


def per_antenna() -> None:
    print("21 uma cells, seeds 0 to 9, per_antenna: mean (worst) share of the hub's rate without")
    for antennas in (8, 32):
        shares, busiest = [], 0.0
        for seed in range(10):
            free = cobeam.generate("uma", antennas=antennas, seed=seed)
            limited, limits = replace(free, per_antenna=True), free.power / antennas
            loud, fitted = (run(each, algorithm="hub") for each in (free, limited))
            scaled = [one._replace(beams=within_limit(one.beams, limits)) for one in loud.slots]
            scaled_utility = cobeam.evaluate(limited, scaled, utility="geometric").utility
            shares.append([fitted.utility / loud.utility, scaled_utility / loud.utility])
            busiest = max(busiest, *(antenna_load(one.beams, limits).max() for one in fitted.slots))
        mean, worst = np.mean(shares, axis=0), np.min(shares, axis=0)
        print(
            f"  Nt = {antennas}: multipliers {mean[0]:.1%} ({worst[0]:.1%}), scaled down "
            f"{mean[1]:.1%} ({worst[1]:.1%}); the busiest antenna is at {busiest:.9f} of its limit",
            flush=True,
        )


PARTS = (utilities, guarantees, backhaul, several_users, megabits, per_antenna)

if __name__ == "__main__":
    parts = {part.__name__: part for part in PARTS}
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
