"""What each scheme delivers to moving users: python benchmarks/tracking.py [SECONDS]

21 UMa cells of 8 antennas, for 60 s by default. Each solve is charged its processor time, so
the figures depend a little on this machine.
"""

import sys

import numpy as np

import cobeam

SCHEMES = ("hub", "central-hub", "sca", "mrt", "hub@never")
REPLAY = {"period_ms": 500, "frames": 100}


def main(seconds: float) -> None:
    print("| km/h | link | scheme | goodput | worst outage | update, ms | age, ms | kbit/s |")
    for speed_kmh in (3, 30):
        for link in ("fibre", "dsl"):
            city = {"model": "uma", "speed_kmh": speed_kmh}
            found = cobeam.track(city, SCHEMES, link=link, seconds=seconds, **REPLAY)
            for one in found.schemes:
                print(
                    f"| {speed_kmh} | {link} | {one.name} | {one.utility:.3f} "
                    f"| {one.outage.max():.1%} | {one.update_ms:,.0f} | {one.age_ms:,.0f} "
                    f"| {np.mean(one.traffic['site_kbps']):,.1f} |",
                    flush=True,
                )


if __name__ == "__main__":
    main(float(sys.argv[1]) if len(sys.argv) > 1 else 60)
