"""Who is who. Stations are 0 to K − 1; the other two roles index a (K + 2)-list from its end."""

from typing import NamedTuple

from cobeam_maths.interface import CENTRE

COORDINATOR = -1
ROLES = {"centre": CENTRE, "coordinator": COORDINATOR}

__all__ = ["CENTRE", "COORDINATOR", "ROLES", "Origin", "describe", "label"]


class Origin(NamedTuple):
    """Where a frame came from: a node, and the random number that names that node's process."""

    node: int
    process: int


def label(node: int) -> int | str:
    """A node as files name it: a station's number, "centre" or "coordinator"."""
    return next((name for name, number in ROLES.items() if number == node), node)


def describe(node: int) -> str:
    """A node as messages to the user name it."""
    return {CENTRE: "the control centre", COORDINATOR: "the coordinator"}.get(
        node, f"station {node}"
    )
