"""The earlier formats of a result, each brought to the next."""

import numpy as np

from cobeam_base import records
from cobeam_base.records import Data, Reals
from cobeam_maths.slots import NOBODY

_LINK_COUNTS = ("values", "messages", "bytes")


def from_format_1(result: Data) -> Data:
    """Format 1 has one set of beams, and station k serves user k."""
    unserved = [k for k, station in enumerate(result["stations"]) if not station["served"]]
    return {"unserved": unserved} | result | {"one_set_of_beams": True}


def from_format_2(result: Data) -> Data:
    """Format 3 says what is sent in `slots` alone, has one `stop`, and types its warnings."""
    if result.get("one_set_of_beams", True):
        result["slots"] = [_only_slot(result)]
    traffic = {"wire_bytes": None} | result["traffic"]
    if traffic.get("by_link") and not traffic.get("links"):
        traffic["links"] = _links_in_use(traffic["by_link"])
    return result | {
        "stop": result.get("stop_reason") or result["stop"],
        "traffic": traffic,
        "caveats": [{"code": "stored", "text": text} for text in result.get("warnings", [])],
    }


def _only_slot(result: Data) -> Data:
    """One set of beams. Under TDMA, each was sent for `time_share` of the time."""
    rates = records.convert(result["rates"], Reals)
    time_share = float(result.get("time_share", 1))
    if not 0 < time_share <= 1:
        raise ValueError(f"time_share is {time_share}")
    serving = np.array(result["settings"].get("serving", range(len(rates))), int)
    users = np.full(len(result["beams"]["re"]), NOBODY)
    users[serving] = np.arange(len(rates))
    return {
        "share": 1.0,
        "users": users.tolist(),
        "beams": result["beams"],
        "rates": np.where(users == NOBODY, 0, rates[users] / time_share).tolist(),
        "in_turn": time_share < 1,
    }


def _links_in_use(by_link: Data) -> Data:
    """`by_link` has a matrix [sender][receiver] of each count, in the order of its `nodes`."""
    counts = np.array([by_link[name] for name in _LINK_COUNTS], float)
    senders, receivers = np.nonzero(counts.any(axis=0))
    return {
        "sender": [by_link["nodes"][place] for place in senders],
        "receiver": [by_link["nodes"][place] for place in receivers],
        **dict(zip(_LINK_COUNTS, counts[:, senders, receivers].tolist(), strict=True)),
    }
