"""CURVE keys: each node's own pair, and the list of who may connect."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Keyring:
    """Keys are 40 characters of Z85, as `zmq.curve_keypair` makes them."""

    secret: bytes = field(repr=False)
    public: Mapping[int, bytes]
    """Every node's public key. Nobody else may connect."""
