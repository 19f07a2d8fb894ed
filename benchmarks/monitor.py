"""What --monitor costs a run, alone and under a flood: python benchmarks/monitor.py [ROUNDS]"""

import socket
import subprocess
import sys
import time

import cobeam

FLOOD = """
import contextlib, sys, time, urllib.request
opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
until = time.monotonic() + 600
while time.monotonic() < until:
    with contextlib.suppress(OSError):
        opener.open(sys.argv[1], timeout=5).read()
        continue
    time.sleep(0.05)
"""


def main(rounds: int) -> None:
    scenario = cobeam.generate("uma", rings=1, antennas=4, rayleigh=True)
    options = {"algorithm": "sca", "tolerance": 0, "in_process": True}
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"

    def cost(monitor: str | None, rounds: int = rounds) -> tuple[float, float]:
        cpu_s, wall_s = time.process_time(), time.perf_counter()
        cobeam.run(scenario, monitor=monitor, max_rounds=rounds, **options)
        return time.process_time() - cpu_s, time.perf_counter() - wall_s

    cost(address, 1)  # pays for the imports
    costs = {"no monitor": cost(None), "a monitor": cost(address)}
    with subprocess.Popen([sys.executable, "-c", FLOOD, f"http://{address}/"]) as client:
        try:
            costs["a flooded monitor"] = cost(address)
        finally:
            client.kill()
    plain_cpu_s, plain_wall_s = costs["no monitor"]
    for name, (cpu_s, wall_s) in costs.items():
        print(
            f"{name}: {cpu_s:.2f} s of processor time ({cpu_s / plain_cpu_s:.2f} times), "
            f"{wall_s:.2f} s in all ({wall_s / plain_wall_s:.2f} times)"
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 30)
