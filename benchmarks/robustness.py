"""How rates that were promised on samples hold on later ones, and under beam error.

    COBEAM_TEST_DATA=FOLDER python benchmarks/robustness.py [PART...]

The parts are traces, tracked, independent and beam_error. FOLDER holds the files of TRACES, and any
that is absent is left out. `independent` needs none. Run `tracked` on an idle machine.
Every rate is a geometric mean over the users, in bit/s/Hz.
"""

import os
import sys
from pathlib import Path

import numpy as np

import cobeam
from cobeam.checking.verification import Verification
from cobeam.studies.draws import solve_stacked
from protocol.settings import Settings
from scenarios.estimate import estimate_links

FOLDER = Path(os.environ.get("COBEAM_TEST_DATA", "."))
SIONNA = {"preset": "sionna-rt"}
CITY = {"power_dbm": 30, "noise_dbm": -92}
TRACES = {  # the file, how to read it, and its settings
    "Munich": ("munich_sionna_rt.npy", SIONNA, CITY),
    "Wi-Fi": (
        "wifi_4x4_measured.mat",
        {"axes": "time,subcarrier,antenna,station+user", "convention": "transpose"},
        {"power": 1, "noise": 0.1},
    ),
    "San Francisco": (
        "san_francisco_4x16_2users.npy",
        SIONNA | {"serving": "0,0,1,1,2,2,3,3"},
        CITY,
    ),
    "Florence": ("florence_5x8_walk.npy", SIONNA, CITY),
}
ESTIMATES = ("plain", "cautious")
TRACKED = ("mrt", "tdma", "sca@never", "hub@never", "hub")
RUNS = 200
ERROR_DB = -30


def geometric(rates: np.ndarray) -> float:
    return float(np.prod(rates) ** (1 / len(rates)))


def solve(scenario: cobeam.Scenario, algorithm: str = "sca") -> cobeam.Result:
    return cobeam.run(scenario, algorithm=algorithm, utility="geometric", in_process=True)


def entry(check: Verification) -> str:
    return f"{check.outage.max():.1%}, {geometric(check.delivered):.2f}"


def traces() -> None:
    print("Fitted on the first half in time: the worst outage and delivered rate on the second")
    print("trace | spread | sca, plain | sca, cautious | hub, plain | hub, cautious")
    for name, (file, reading, settings) in TRACES.items():
        if not (path := FOLDER / file).exists():
            continue
        held = reading | {"hold_out": 0.5}
        fitted = [cobeam.load(path, **held, **settings, estimate=how) for how in ESTIMATES]
        entries = [
            entry(cobeam.verify(scenario, solve(scenario, algorithm), samples=path, **held))
            for algorithm in ("sca", "hub")
            for scenario in fitted
        ]
        print(name, f"{fitted[1].spread.max():.2f}", *entries, sep=" | ", flush=True)


def tracked() -> None:
    print("Replayed whole by track: the goodput and the worst outage")
    print("trace | sca@never, fixed rates, no loading", *TRACKED, sep=" | ")
    for name, (file, reading, settings) in TRACES.items():
        if not (path := FOLDER / file).exists():
            continue
        fixed = cobeam.track(path, "sca@never", step_db=0, loading_db=-200, **reading, **settings)
        adapted = cobeam.track(path, TRACKED, **reading, **settings)
        schemes = [*fixed.schemes, *adapted.schemes]
        entries = (f"{scheme.utility:.2f}, {scheme.outage.max():.1%}" for scheme in schemes)
        print(name, *entries, sep=" | ", flush=True)


def estimates_of(truth: cobeam.Scenario, count: int, seed: int) -> list[cobeam.Scenario]:
    """The plain and the cautious one, from `count` independent Rayleigh samples of each link."""
    shape = (truth.stations, truth.users, count, truth.Q.shape[-1], 2)
    white = np.random.default_rng([count, seed]).standard_normal(shape) @ [1, 1j] / np.sqrt(2)
    h = white @ np.linalg.cholesky(truth.Q).mT
    found = estimate_links(h[..., None, :], np.eye(truth.stations, dtype=bool))
    return [cobeam.Scenario(Q, truth.noise) for Q in (found.plain, found.cautious)]


def true_outage(truth: cobeam.Scenario, result: cobeam.Result) -> np.ndarray:
    """Each user's chance of missing its rate under Rayleigh fading, by the paper's (4)."""
    received = np.einsum("ka,kjab,kb->kj", result.beams.conj(), truth.Q, result.beams).real
    threshold = (2**result.rates - 1) / received.diagonal()
    np.fill_diagonal(received, 0)
    return 1 - np.exp(-threshold * truth.noise) / np.prod(1 + threshold * received, axis=0)


def independent() -> None:
    print(f"sca on {RUNS} networks of the random model, 4 cells of 8 antennas, at a 10% target")
    print("samples | within 12%, plain | cautious | median worst, plain | cautious | cost")
    truths = [cobeam.generate("random", seed=seed) for seed in range(RUNS)]
    for count in (16, 80, 800):
        pairs = [estimates_of(truth, count, seed) for seed, truth in enumerate(truths)]
        worst, delivered = [], []
        for scenarios in zip(*pairs, strict=True):
            results = solve_stacked(scenarios, Settings(utility="geometric"))
            outage = np.array([*map(true_outage, truths, results)])
            rates = np.array([result.rates for result in results])
            worst.append(outage.max(axis=1))
            delivered.append(np.mean([*map(geometric, rates * (1 - outage))]))
        shares = [np.mean(outages <= 0.12) for outages in worst]
        shares += [*map(np.median, worst), 1 - delivered[1] / delivered[0]]
        print(count, *(f"{share:.1%}" for share in shares), sep=" | ", flush=True)


def beam_error() -> None:
    file, reading, settings = TRACES["Munich"]
    if not (path := FOLDER / file).exists():
        return
    print(f"Munich's plain covariances as the truth, with a beam error of {ERROR_DB} dB")
    print("loading dB | promised | supported | worst outage")
    plain = reading | settings | {"estimate": "plain"}
    for loading_db in (None, -40, -30, -20):
        result = solve(cobeam.load(path, **plain, loading_db=loading_db))
        check = cobeam.verify(cobeam.load(path, **plain), result, beam_error_db=ERROR_DB)
        rates = (f"{geometric(one):.2f}" for one in (check.promised, check.supported))
        print(loading_db or "none", *rates, f"{check.outage.max():.1%}", sep=" | ")


if __name__ == "__main__":
    for part in (traces, tracked, independent, beam_error):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
