"""Users' methods in a sweep. Only the local user names code: a study is data."""

from collections.abc import Mapping, Sequence

from beamforming.interface import Method
from cobeam.running.fingerprint import fingerprint
from cobeam.running.run import Algorithm, resolve
from cobeam_base.errors import InputError
from protocol.settings import class_name

Classes = Mapping[str, type[Method]]


def named_methods(algorithms: Sequence[Algorithm] | Algorithm) -> tuple[list[str], Classes]:
    """The names of the algorithms that the user gave, and their own classes by name."""
    found = list(map(resolve, [algorithms] if isinstance(algorithms, str | type) else algorithms))
    classes: dict[str, type[Method]] = {}
    for name, own in found:
        if own and fingerprint(classes.setdefault(class_name(name), own)) != fingerprint(own):
            raise InputError(f"two methods are named {own.__name__}. Rename one of the classes.")
    return [name for name, _ in found], classes


def class_for(algorithm: str, classes: Classes) -> type[Method]:
    """What a study says of a file is never acted on: only the class's name is."""
    if class_name(algorithm) not in classes:
        raise InputError(
            f"the study names the method {algorithm}, and code is loaded only when you ask for "
            f"it. If you trust its file, add --algorithm FILE.py:{class_name(algorithm)}, or in "
            "Python pass the class in algorithms=[...]."
        )
    return classes[class_name(algorithm)]
