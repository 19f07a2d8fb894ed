"""What is true of an answer, but surprising. Users read caveats as warnings."""

import msgspec


class Caveat(msgspec.Struct, frozen=True):
    """One warning. Programs look at its code and nodes, and never at its text."""

    code: str
    """The kind of warning, such as `user-switched-off`."""
    text: str
    nodes: tuple[int, ...] = ()
    """The stations or users that it speaks of."""
