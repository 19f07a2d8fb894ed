"""python ports.py COMMAND...: run a command, and print how each port that appears greets a caller.

Run it in a new network namespace, where every port is the command's own.
"""

import json
import socket
import subprocess
import sys
import time
from pathlib import Path

TCP_LISTENING, UNIX_LISTENING = "0A", "00010000"


def table(name):
    return [line.split() for line in Path("/proc/net", name).read_text().splitlines()[1:]]


def mechanism(port):
    """What ZeroMQ's greeting names (RFC 23). Anything else that listens is "other"."""
    with socket.create_connection(("localhost", port), timeout=30) as connection:
        connection.sendall(b"\xff" + bytes(8) + b"\x7f\x03")
        greeting = connection.makefile("rb").read(32)
    if len(greeting) < 32 and greeting[:1] in b"\xff":  # its process ended before or as it greeted
        raise ConnectionResetError
    return greeting[12:].rstrip(b"\0").decode() if greeting[0] == 0xFF else "other"


def watch(command):
    found = {}
    with subprocess.Popen(command, stdout=sys.stderr) as child:
        while child.poll() is None:
            for row in (*table("tcp"), *table("tcp6")):
                port = int(row[1].rpartition(":")[2], 16)
                if row[3] == TCP_LISTENING and port not in found:
                    try:
                        found[port] = mechanism(port)
                    except TimeoutError:
                        found[port] = "other"
                    except ConnectionError:
                        found.setdefault(f"closed {port}", "closed")
            # No file's mode guards a Unix socket whose name begins with @.
            abstract = [row for row in table("unix") if row[3] == UNIX_LISTENING and "@" in row[-1]]
            found |= {row[-1]: "other" for row in abstract}
            time.sleep(0.01)
    print(json.dumps({"status": child.returncode, "ports": sorted(set(found.values()))}))


if __name__ == "__main__":
    watch(sys.argv[1:])
