"""The release, and what it is made of. Packaging reads the version from here."""

import hashlib
from pathlib import Path

VERSION = "2.0.0"
INNER_PACKAGES = ("cobeam_maths", "bs_agent", "cobeam_base", "coordinator", "protocol", "scenarios")
_IN_A_RUN = ("cobeam_maths", "bs_agent", "coordinator", "protocol")


def release_digest() -> bytes:
    """Four bytes that name this cobeam. Two checkouts may differ and still have one version."""
    digest, home = hashlib.sha256(VERSION.encode()), Path(__file__).resolve().parents[1]
    for package in _IN_A_RUN:
        for source in sorted((home / package).rglob("*.py")):
            digest.update(source.read_bytes().replace(b"\r\n", b"\n"))
    return digest.digest()[:4]
