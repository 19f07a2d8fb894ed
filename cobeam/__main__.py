"""Where the `cobeam` command and `python -m cobeam` begin, before anything heavy has loaded."""

import atexit
import gc
import os


def main() -> None:
    # The matrices are small, so BLAS threads only cost start-up time and compete with the agents.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(50_000)  # importing makes no garbage, so looking for it only slows the start
    atexit.register(gc.freeze)  # nor is there any point in collecting it on the way out
    from cobeam.cli.main import main as command

    command()


if __name__ == "__main__":
    main()
