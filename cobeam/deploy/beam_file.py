"""A station's beam.json: what it is to send, at which rates, and how the run ended."""

import json
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cobeam.deploy.role import Role
from cobeam_base.files import write_atomic
from cobeam_maths.slots import Transmission

BEAM_FORMAT = 2


def write(path: Path, role: Role, sent: Sequence[Transmission], stop: str, **origin: Any) -> None:
    """`origin` says which run or epoch this is, so that nobody takes two for one."""
    largest = max(sent, key=lambda one: one.share)
    document = {
        "beam_format": BEAM_FORMAT,
        "station": role.node,
        "algorithm": role.job.settings.algorithm,
        "saved": now_utc(),
        "stop": stop,
        **origin,
        "beam": _parts(largest.beam),
        "rate": float(largest.rate),
        "slots": [
            {
                "share": float(one.share),
                "user": int(one.user),
                "rate": float(one.rate),
                "in_turn": bool(one.in_turn),
                "beam": _parts(one.beam),
            }
            for one in sent
        ],
    }
    write_atomic(path, json.dumps(document) + "\n")


def transmissions(document: dict[str, Any]) -> list[Transmission]:
    """What a file of any format says to send. A file of format 1 has one beam, and no rate."""
    whole = {"share": 1.0, "user": document["station"], "rate": 0.0, "in_turn": False}
    slots = document.get("slots") or [whole | {"beam": document["beam"]}]
    return [Transmission(**slot | {"beam": _beam(slot["beam"])}) for slot in slots]


def now_utc() -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime())


def _parts(beam: np.ndarray) -> dict[str, list[float]]:
    return {"re": beam.real.tolist(), "im": beam.imag.tolist()}


def _beam(parts: dict[str, list[float]]) -> np.ndarray:
    return np.array(parts["re"], float) + 1j * np.array(parts["im"], float)
