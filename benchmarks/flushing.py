"""What flushing state to disk costs a deployed round: python benchmarks/flushing.py [ROUNDS]"""

import statistics
import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))

from deployments import Site

LAUNCH = "import os; {}; from {} import main; main()"
MODES = {"flushed": "pass", "not flushed": "os.fsync = os.fdatasync = lambda _: None"}


def round_ms(site: Site, mode: str) -> float:
    def start(module: str, *words: str) -> None:
        code = LAUNCH.format(MODES[mode], module)
        site.roles[" ".join(words)] = site.spawn([sys.executable, "-P", "-c", code, *words])

    for station in range(3):
        start("cobeam.deploy.agent", f"station-{station}", "{}")
    start("cobeam.__main__", "coordinator", "coordinator")
    result = site.finish()
    return 1e3 * result.seconds.coordination / result.rounds


def main(rounds: int) -> None:
    for algorithm in ("sca", "hub"):
        with tempfile.TemporaryDirectory(dir=".") as folder:  # /tmp may be in memory
            site = Site(Path(folder).absolute())
            try:
                site.deploy(
                    algorithm=algorithm, utility="geometric", tolerance=0, max_rounds=rounds
                )
                pairs = [[round_ms(site, mode) for mode in MODES] for _ in range(3)]
            finally:
                site.close()
        flushed, plain = (statistics.median(times) for times in zip(*pairs, strict=True))
        print(
            f"{algorithm}: {flushed:.1f} ms a round, {plain:.1f} unflushed: {flushed / plain:.2f}"
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 100)
