"""How promised rates hold on held-out samples and under beam error, and what loading buys.

    python benchmarks/robustness.py CHANNELS.npy --power-dbm 30 --noise-dbm -92

CHANNELS.npy is the output of Sionna RT's Paths.cfr, where station k serves user k.
"""

import argparse
from pathlib import Path

import numpy as np

import cobeam
from cobeam.checking.verification import Verification, verify
from scenarios.spec import read_samples

LOADINGS_DB = (None, -40, -30, -20, -10)
ERROR_DB = -30
RANDOM_SPLITS = 20


def geometric(rates: np.ndarray) -> float:
    return float(np.prod(rates) ** (1 / len(rates)))


def solve(scenario: cobeam.Scenario) -> cobeam.Result:
    return cobeam.run(scenario, utility="geometric", in_process=True)


def random_halves(h: np.ndarray, whole: cobeam.Scenario) -> list[Verification]:
    found = []
    for seed in range(RANDOM_SPLITS):
        order = np.random.default_rng(seed).permutation(h.shape[2])
        fitted, held = (h[:, :, half] for half in np.array_split(order, 2))
        Q = fitted.swapaxes(2, 3) @ fitted.conj() / fitted.shape[2]
        scenario = cobeam.Scenario(Q, whole.noise, whole.power)
        found.append(verify(scenario, solve(scenario), samples=held, convention="hermitian"))
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", type=Path)
    parser.add_argument("--power-dbm", type=float, default=30)
    parser.add_argument("--noise-dbm", type=float, default=-92)
    arguments = parser.parse_args()
    file = arguments.file
    reading = {"preset": "sionna-rt"}
    settings = {**reading, "power_dbm": arguments.power_dbm, "noise_dbm": arguments.noise_dbm}
    whole = cobeam.load(file, **settings)

    halves = random_halves(read_samples({"file": file, **reading}, Path()), whole)
    worst = [100 * one.outage.max() for one in halves]
    print(
        f"Worst user's outage on a random half: median {np.median(worst):.1f}%, from "
        f"{min(worst):.1f}% to {max(worst):.1f}%; {sum(not one.ok for one in halves)} of "
        f"{RANDOM_SPLITS} splits fail."
    )

    print("\nFitted on the first half in time, measured on the second (geometric mean, bit/s/Hz)")
    print("loading dB  promised  supported  worst outage")
    for loading_db in LOADINGS_DB:
        scenario = cobeam.load(file, **settings, hold_out=0.5, loading_db=loading_db)
        found = verify(scenario, solve(scenario), samples=file, **reading, hold_out=0.5)
        print(
            f"{loading_db or 'none':>10}  {geometric(found.promised):8.2f}  "
            f"{geometric(found.supported):9.2f}  {found.outage.max():12.1%}"
        )

    print(f"\nFitted on all, measured on Rayleigh draws without loading; {ERROR_DB} dB beam error")
    print("loading dB  promised  supported, no error  supported  worst outage")
    for loading_db in LOADINGS_DB:
        result = solve(cobeam.load(file, **settings, loading_db=loading_db))
        exact, rough = (verify(whole, result, beam_error_db=db) for db in (None, ERROR_DB))
        print(
            f"{loading_db or 'none':>10}  {geometric(rough.promised):8.2f}  "
            f"{geometric(exact.supported):19.2f}  {geometric(rough.supported):9.2f}  "
            f"{rough.outage.max():12.1%}"
        )


if __name__ == "__main__":
    main()
