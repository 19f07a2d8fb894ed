"""Reaching the user's own machines over SSH, and starting a relay on each.

SSH carries only the pipe. The roles dial each other directly, at the addresses that sshd gives in
SSH_CONNECTION, because a name in an SSH configuration need not resolve.
"""

import contextlib
import math
import os
import shlex
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NoReturn

from cobeam.running.relay import Host, Line, hang_up, relay, this_machine
from cobeam_base.errors import InputError, RunError
from cobeam_base.options import Call, Options, option, spelt
from cobeam_base.version import VERSION, release_digest
from protocol.runtime.system import require_processes
from protocol.settings import Settings

_MARK = "cobeam-version"
# The version comes first, and by a name that every release has. The working folder is kept off the
# path without -P, which an old Python would refuse before it could say that it lacks cobeam.
_BOOT = (
    "import sys; sys.path = list(filter(None, sys.path)); import cobeam; "
    f'print("{_MARK}", cobeam.__version__, flush=True); '
    "from cobeam.running.hosts import main; main()"
)
_SSH_FAILED, _NO_SUCH_COMMAND = 255, (126, 127)  # exit statuses, of ssh and of a shell
_PARTING_S = 2.0


def _words(name: str, value: object) -> list[str]:
    """From a list, or from text with commas."""
    parts = value.split(",") if isinstance(value, str) else value
    if not isinstance(parts, list | tuple) or not all(isinstance(part, str) for part in parts):
        raise InputError(f"{name} must be a list of names, such as alpha,beta.")
    words = [part.strip() for part in parts if part.strip()]
    if not words:
        raise InputError(f"{name} is empty. Leave it out, or list some, such as alpha,beta.")
    for word in words:
        if word.startswith("-") or not word.isprintable() or " " in word:
            raise InputError(f"{name} cannot take {word!r}. A host has no space, and no - first.")
    return words


def _command(name: str, value: object) -> list[str]:
    with contextlib.suppress(ValueError):
        if words := shlex.split(str(value)):
            return [os.path.expanduser(word) for word in words]
    raise InputError(f'{name} must be a command, such as "ssh -F my-config".')


@dataclass(frozen=True, kw_only=True)
class HostOptions(Options):
    HEADING = "On other machines"

    hosts: str | Sequence[str] | None = option(
        None, "Start the stations there, over SSH, shared in order.", "A,B", check=_words
    )
    remote_python: str | None = option(
        None, "The Python there that has cobeam. Default: python3.", "PATH"
    )
    ssh: str | Sequence[str] | None = option(
        None, "Use this for ssh, as COMMAND HOST REMOTE-COMMAND.", "COMMAND", check=_command
    )
    advertise: str | Sequence[str] | None = option(
        None,
        "The addresses to dial, if not those that SSH uses: this machine's, and any HOST=ADDRESS.",
        "LIST",
        check=_words,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        given = [name for name, value in vars(self).items() if value is not None]
        if given and not self.hosts:
            raise InputError(f"{spelt(given[0])} goes with {spelt('hosts')}. Add that, or drop it.")

    @property
    def addresses(self) -> dict[str, str]:
        """What is advertised, by host. The launching machine has the empty name."""
        from protocol.nodes import is_literal, is_wildcard

        found = {}
        for entry in self.advertise or ():
            host, _, address = entry.rpartition("=")
            if host not in ("", *(self.hosts or ())):
                raise InputError(f"{spelt('advertise')} names {host}, which is not a host here.")
            found[host] = address = address.strip("[]")
            if not address or is_wildcard(address) or (":" in address and not is_literal(address)):
                raise InputError(
                    f"{spelt('advertise')} cannot take {entry}. Give an address that others can "
                    "dial, with no port."
                )
        return found


@contextlib.contextmanager
def connected(call: Call) -> Iterator[list[Host]]:
    """The hosts as they are listed, if any, with one connection to each while the block lasts."""
    where = HostOptions.among(call.given)
    if not where.hosts:
        yield []
        return
    if call.given.get("in_process"):
        raise InputError(f"give {spelt('hosts')} or {spelt('in_process', True)}, not both.")
    require_processes()
    advertised, release = where.addresses, release_digest()
    deadline = Settings.of({"deadline": call.given.get("deadline")}).deadline
    patience_s = max(deadline, Settings().deadline)
    hosts, faults = {}, []
    with contextlib.ExitStack() as parting:
        logins = [
            parting.enter_context(contextlib.closing(Login(name, where, patience_s)))
            for name in dict.fromkeys(where.hosts)
        ]
        for login in logins:
            try:
                hosts[login.name] = host = login.host(release)
                _choose_addresses(host, advertised)
            except RunError as error:
                faults.append(f"{login.name}: {error}")
        if faults:
            raise RunError("\n".join(faults))
        yield [hosts[name] for name in where.hosts]


def _choose_addresses(host: Host, advertised: Mapping[str, str]) -> None:
    from protocol.nodes import is_loopback

    is_tunnelled = is_loopback(host.launcher_address) and host.greeting.machine != this_machine()
    if is_tunnelled and "" not in advertised:
        raise RunError(
            f"SSH does not show it this machine's address. Give that with {spelt('advertise')}, "
            f"and its own as {host.name}=ADDRESS."
        )
    host.address = advertised.get(host.name, host.address)
    host.launcher_address = advertised.get("", host.launcher_address)


class Login:
    """An ssh process, whose standard input and output are the pipe."""

    def __init__(self, name: str, where: HostOptions, patience_s: float):
        self.name, self._python = name, str(where.remote_python or "python3")
        self._patience_s, self._give_up_at = patience_s, time.monotonic() + patience_s
        self._is_ready = False
        self._last_words = ""
        timeout = f"ConnectTimeout={math.ceil(patience_s / 2)}"
        ssh = list(where.ssh or ["ssh", "-T", "-o", "BatchMode=yes", "-o", timeout])
        self._by_hand = shlex.join([*(where.ssh or ["ssh"]), name])
        # The remote command begins in the home folder, and quoting would hide a ~ from its shell.
        python = self._python.replace("~/", "./", 1) if self._python[:2] == "~/" else self._python
        remote = shlex.join([python, "-c", _BOOT, str(2 * patience_s)])
        self._pipe, far_end = socket.socketpair()
        try:
            with far_end:
                self._process = subprocess.Popen(
                    [*ssh, name, remote],
                    stdin=far_end.fileno(),
                    stdout=far_end.fileno(),
                    stderr=subprocess.PIPE,
                    env=os.environ | {"SSH_ASKPASS_REQUIRE": "never"},
                    start_new_session=True,  # no terminal to ask a password on, and no Ctrl-C
                )
        except OSError as error:
            self._pipe.close()
            raise InputError(
                f"cannot run {ssh[0]}: {error.strerror}. Install OpenSSH's client, or name it "
                f"with {spelt('ssh')}."
            ) from None
        self._reader = threading.Thread(target=self._pass_on_errors, daemon=True)
        self._reader.start()

    def host(self, release: bytes) -> Host:
        """Wait for the relay, or say what is wrong with this host."""
        version = self._version()
        install = f"Install this cobeam there, or name its Python with {spelt('remote_python')}."
        if version not in (None, VERSION):
            raise RunError(f"it has cobeam {version}, and this machine has {VERSION}. {install}")
        if version:
            with contextlib.suppress(RunError):
                host = Host(self.name, self._pipe, 2 * self._patience_s)
                self._is_ready = host.greeting.release == release
                if self._is_ready:
                    return host
        status = self._end(_PARTING_S if time.monotonic() < self._give_up_at else 0)
        said = f" ({self._last_words.rstrip('.')})" if self._last_words else ""
        if version and not status:
            raise RunError(f"its cobeam {VERSION} has other code than this machine's. {install}")
        if status in _NO_SUCH_COMMAND:
            raise RunError(f"it cannot run {self._python}{said}. {install}")
        if status not in (None, _SSH_FAILED):
            raise RunError(f"{self._python} cannot start cobeam there{said}. {install}")
        what = f"no answer within {self._patience_s:g} s" if status is None else "SSH failed"
        raise RunError(
            f"{what}{said}. Check that the host is up, and that `{self._by_hand}` logs in without "
            "any question. If it asks for a password, install a key with ssh-copy-id."
        )

    def close(self) -> None:
        self._end(_PARTING_S if self._is_ready else 0)

    def _end(self, wait_s: float) -> int | None:
        """Returns the exit status, or None if the process had to be killed."""
        hang_up(self._pipe)
        try:
            status = self._process.wait(wait_s)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()
            return None
        self._reader.join(0.5)  # a shared connection's master may hold the stream open
        return status

    def _version(self) -> str | None:
        """That of the cobeam there, if it starts. What the login prints before is skipped."""
        with contextlib.suppress(OSError), self._pipe.makefile("rb", buffering=0) as stream:
            self._pipe.settimeout(max(self._give_up_at - time.monotonic(), 0.1))
            for line in stream:
                _, mark, version = line.decode(errors="replace").partition(_MARK)
                if mark:
                    return version.strip()
        return None

    def _pass_on_errors(self) -> None:
        assert self._process.stderr is not None
        with self._process.stderr as lines:
            for line in lines:
                text = line.decode(errors="replace").rstrip()
                if text and not self._is_ready:
                    self._last_words = text
                elif text:
                    with contextlib.suppress(OSError):
                        sys.stderr.write(f"{self.name}: {text}\n")


def main() -> NoReturn:
    """Be the relay at the far end of an SSH connection."""
    client, _, server, _ = os.environ.get("SSH_CONNECTION", "127.0.0.1 0 127.0.0.1 0").split()
    relay(Line(0, 1, float(sys.argv[1])), server, client, release_digest())
