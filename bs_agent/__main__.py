"""The child that `cobeam run` starts for each station. Standard input is a pipe to its launcher.

Its orders come down that pipe, and its news goes up. The pipe closes when the launcher dies.
"""

import contextlib
import os
import select
import socket
import sys
from typing import Any

from bs_agent import parcels
from bs_agent.catalogue import method_for
from bs_agent.process import Addresses, connected, failure
from bs_agent.station import Station
from cobeam_base.errors import CobeamError
from protocol.job import Job
from protocol.nodes import CENTRE
from protocol.runtime import storage
from protocol.runtime.effects import Effect, Exit, Save
from protocol.runtime.loop import Loop
from protocol.runtime.message_log import MessageLog
from scenarios.rows import StationRow


def _serve(orders: dict[str, Any], pipe: socket.socket) -> None:
    job, addresses, custom = Job.from_dict(orders["job"]), Addresses(orders["coordinator"]), None
    row = StationRow(**orders["row"]) if orders["row"] else None
    if orders["method"]:
        from bs_agent.portable import unpack

        custom = unpack(orders["method"])

    def save(effect: Save) -> None:
        if effect.checkpoint:  # nothing restarts it, but the result needs its beam if it dies
            _tell(pipe, parcels.REMAINS, station.remains())

    def check(_: float) -> list[Effect]:
        return [Exit("its launcher has gone")] if select.select([pipe], [], [], 0)[0] else []

    me = row.station if row else CENTRE
    with connected(job, me, addresses) as (transport, address):
        station = Station(job, method_for(job, custom), row, address)
        log = MessageLog(os.fsdecode(orders["log"])) if orders["log"] else None
        # Hundreds of children share this machine's cores, so each must wake less often.
        tick_s = min(max(0.05, job.stations / 400), job.retry_s)
        loop = Loop(station, transport, save=save, check=check, log=log, tick_s=tick_s)
        if error := loop.run().error:
            raise failure(me, transport, addresses.coordinator, error)


def _tell(pipe: socket.socket, kind: bytes, news: Any) -> None:
    with contextlib.suppress(OSError):  # the launcher has gone
        parcels.send(pipe, kind, storage.dumps(news))


def main() -> None:
    pipe, status = socket.socket(fileno=sys.stdin.fileno()), 0
    try:
        _serve(storage.loads(parcels.receive(sys.stdin.buffer)[1]), pipe)
    except EOFError:
        status = 1
    except CobeamError as error:
        _tell(pipe, parcels.ERROR, str(error))
        status = 1
    with contextlib.suppress(OSError):
        sys.stdout.flush()
    os._exit(status)  # a solve may still be running, and must not be waited for


if __name__ == "__main__":
    main()
