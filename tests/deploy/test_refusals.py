"""Wrong folders and bad frames meet a live run of our own, and change nothing in it."""

import contextlib
import json
import math
import shutil
import time
from pathlib import Path

from commands import invoke
from deployments import COBEAM, PATIENCE_S, assert_undisturbed
from msgspec.structs import replace

import cobeam
from cobeam.deploy.role import new_secret, public_of, read_role, read_secret
from cobeam_base.version import INNER_PACKAGES
from protocol import messages as m
from protocol.nodes import COORDINATOR, Keyring
from protocol.runtime.transport import Transport


def test_wrong_folders_are_refused_in_words(site):
    same = site.deploy_gated(deadline=60)
    coordinator = site.start_all()
    site.roles["station-1"].expect("at the gate")

    def copy(name):
        shutil.copytree(site.host / "station-2", site.host / name, ignore=lambda *_: ["state"])
        return site.host / name

    def edit(folder, change):
        document = json.loads((folder / "role.json").read_text())
        change(document)
        (folder / "role.json").write_text(json.dumps(document))

    copy("twin")
    edit(copy("settings"), lambda role: role["job"]["settings"].update(seed=7))
    stranger = public_of(new_secret())
    edit(copy("elsewhere"), lambda role: role["keys"].update(coordinator=stranger))
    (copy("unlisted") / "secret.key").unlink()
    own = invoke("key", site.host / "unlisted").strip()
    edit(site.host / "unlisted", lambda role: role["keys"].update({"2": own}))
    reasons = {
        "twin": "station 2 is already running elsewhere",
        "settings": "station 2 has another scenario or other settings",
        "elsewhere": "its key is not the one expected",
        "unlisted": "the key of station 2 is not on its list",
    }
    copy("edited")
    shutil.copytree(site.host / "method", site.host / "other")
    (site.host / "other" / "pace.py").write_text("SHRINK = 0.8")
    copy("older")
    older = site.folder / "older"
    for package in ("cobeam", *INNER_PACKAGES):
        shutil.copytree(Path(cobeam.__file__).parents[1] / package, older / package)
    with (older / "protocol" / "job.py").open("a") as file:
        file.write("# as it was")
    anywhere = [*site.agent_flags, "--bind=127.0.0.1:0", "--advertise=127.0.0.1:0"]
    wrong = {name: site.spawn([*COBEAM, "agent", name, *anywhere]) for name in reasons}
    edited = [*COBEAM, "agent", "edited", *anywhere, "--algorithm=other/gated.py:Gated"]
    wrong["edited"] = site.spawn(edited)
    wrong["older"] = site.spawn(
        [*COBEAM, "agent", "older", *anywhere], env={"PYTHONPATH": str(older)}
    )
    reasons["edited"] = "station 2 has another copy of the method"
    version = site.spawn([*COBEAM, "--version"], env={"PYTHONPATH": str(older)})
    version.ends_with(0)
    assert version.output != invoke("--version")
    code = version.output.split()[-1].rstrip(")")
    reasons["older"] = f"station 2 runs cobeam with code {code}"
    again = site.spawn([*COBEAM, "agent", "station-2", *site.agent_flags])
    for name, reason in reasons.items():
        wrong[name].ends_with(1, reason)
    again.ends_with(2, "this role is already running")
    coordinator.expect("refused a connection whose key is not on the list")
    site.gate.touch()

    assert_undisturbed(site.finish(), site.scenario, **same)


def test_bad_frames_are_dropped_and_counted(site):
    same = site.deploy_gated()
    site.start_all()
    site.roles["station-1"].expect("at the gate")
    role = read_role(site.host / "station-2")
    public = {node: key.encode() for node, key in role.public_keys.items()}
    keyring = Keyring(read_secret(site.host / "station-2").encode(), public)
    join = m.Join(m.WIRE_VERSION, 0, role.job.digest, role.advertise, "none", [True])

    with contextlib.ExitStack() as stack:
        misnumbered, sender = (
            stack.enter_context(contextlib.closing(Transport(node, "127.0.0.1:0", keyring)))
            for node in (1, 2)
        )
        for transport in (misnumbered, sender):
            transport.connect(COORDINATOR, role.coordinator)
        sender.connect(0, read_role(site.host / "station-0").advertise)
        sent = [
            (misnumbered, COORDINATOR, m.encode(join)),  # station 2's key, station 1's number
            (sender, 0, b"\xc1 not msgpack"),
            (sender, 0, m.encode(m.Ask(run=5, block=3, step=0))),
            (sender, COORDINATOR, b""),
            (sender, COORDINATOR, m.encode(m.Report(5, 3, 1, [math.nan]))),
            (sender, COORDINATOR, bytes(m.MAX_FRAME_BYTES + 1)),
            (sender, COORDINATOR, m.encode(m.Report(5, 3, 1, [1.0]))),
            (sender, COORDINATOR, m.encode(replace(join, version=99))),
        ]
        for transport, to, frame in sent:
            transport.send(to, frame)
        other_run, other_version = _answers(sender, 2)
    site.gate.touch()

    assert "belongs to another run" in other_run.reason
    assert "speaks protocol version 99" in other_version.reason
    result = site.finish()
    assert_undisturbed(result, site.scenario, **same)
    assert result.traffic.dropped == len(sent)


def _answers(transport, count):
    frames, give_up_at = [], time.monotonic() + PATIENCE_S
    while len(frames) < count and time.monotonic() < give_up_at:
        frames += transport.receive(100)[0]
    return [m.decode(frame) for _, frame in frames]
