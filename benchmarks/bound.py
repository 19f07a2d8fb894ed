"""How near the bound comes to the best beams. Run: python benchmarks/bound.py [--short]"""

import sys

import cobeam

NETWORKS = {
    "Nt=8, 10 dB, eta 0.4": {"antennas": 8},
    "Nt=4, 20 dB, eta 1": {"antennas": 4, "snr_db": 20, "eta": 1},
}

if __name__ == "__main__":
    seconds = 1 if "--short" in sys.argv else 10
    print(f"Gap after {seconds} s of processor time, seed 0: one set of beams (with slots)")
    for name, settings in NETWORKS.items():
        for utility in ("sum", "geometric"):
            cells = []
            for stations in (3, 4, 6):
                scenario = cobeam.generate(stations=stations, seed=0, **settings)
                found = cobeam.bound(scenario, utility=utility, seconds=seconds)
                single = found.bound / found.found - 1
                mixed = found.bound_with_slots / found.found_with_slots - 1
                cells.append(f"K={stations} {single:.2%} ({mixed:.2%})")
            print(f"  {name}, {utility}:", ", ".join(cells), flush=True)
