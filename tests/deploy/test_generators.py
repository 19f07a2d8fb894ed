"""What `cobeam deploy` writes, and what it and the roles refuse before any socket opens."""

import json
import re
import shlex
import shutil
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import yaml
from commands import invoke
from deployments import GATED, try_agent
from networks import city_network

import cobeam
from cobeam.deploy import compose
from cobeam.deploy.deployment import from_scenario
from cobeam.deploy.hosts import from_file, from_list, lay_out
from cobeam.deploy.role import read_role
from cobeam_base import records
from cobeam_base.errors import InputError
from protocol.nodes import CENTRE, COORDINATOR
from scenarios.rows import read_row

CHECKOUT = Path(__file__).parents[2]
DOCKERFILE = CHECKOUT / "cobeam" / "deploy" / "Dockerfile"
FORMATS = CHECKOUT / "tests" / "formats"


def test_the_walking_example_has_the_roles_that_its_own_command_deploys(tmp_path):
    walking = CHECKOUT / "examples" / "walking"
    example = yaml.safe_load((walking / "docker-compose.yml").read_text())
    setup, _ = map(example["services"].pop, ("setup", "walkers"))
    options = re.search(r"deploy /city.toml (.*) --out / ", setup["command"][0])[1].split()
    invoke("deploy", walking / "city.toml", *options, "--monitor=127.0.0.1:8400", "--out", tmp_path)
    written = yaml.safe_load((tmp_path / "docker-compose.yml").read_text())
    assert written["services"].pop("setup")["volumes"][:-1] == setup["volumes"][:-1]
    for role in (written["x-role"], *written["services"].values()):
        del role["labels"]
    assert written == example


def test_the_image_runs_as_the_user_that_setup_prepares_for():
    assert f"USER {compose.USER_ID}:{compose.USER_ID}" in DOCKERFILE.read_text()


def test_the_image_asks_for_the_versions_that_the_project_does(site):
    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]
    lean = re.findall(r'"([\w-]+>=[\d.]+)"', DOCKERFILE.read_text())
    left_out = {one.partition(">=")[0] for one in set(lean) ^ set(project["dependencies"])}
    assert left_out == {"cloudpickle", "h5py", "python-calamine", "scipy"}
    invoke("deploy", site.scenario_file, "--as-published", "--out", site.folder)
    setup = yaml.safe_load((site.folder / "docker-compose.yml").read_text())["services"]["setup"]
    everywhere = [one for one in project["optional-dependencies"]["cvxpy"] if ";" not in one]
    assert setup["build"]["args"]["PACKAGES"].split() == everywhere


def test_only_setup_is_root_or_sees_another_roles_files(site):
    out = site.folder / "out"
    invoke("deploy", site.scenario_file, "--algorithm=central", "--out", out)
    services = yaml.safe_load((out / "docker-compose.yml").read_text())["services"]

    assert services.pop("setup")["build"]["context"] == "./image"
    assert list(services) == ["centre", "station-0", "station-1", "station-2", "coordinator"]
    assert services["coordinator"]["volumes"].pop() == "./results:/results:z"
    for name, service in services.items():
        if name.startswith("station"):
            assert service["volumes"].pop() == f"./stations/{name}:/files:z"
        assert service["volumes"] == [f"{name}:/role"] and "user" not in service
    image = [path for path in (out / "image").rglob("*") if path.is_file()]
    others = {path.relative_to(out / "image") for path in image if path.suffix != ".py"}
    templates = {path.relative_to(CHECKOUT) for path in CHECKOUT.glob("cobeam/**/templates/*")}
    assert others == {Path("Dockerfile"), *templates} and templates
    assert not list(out.rglob("*.key"))
    row = read_row(out / "roles" / "station-2" / "row.npz")
    np.testing.assert_array_equal(row.Q, site.scenario.Q[2])


@pytest.mark.parametrize("name", ["$HOME ${x:?}.py", "a\"b'c: #d\n.py", "-é😀\u2028`id`.py"])
def test_a_users_file_name_stays_text(site, name):
    (site.folder / name).write_text(GATED)
    method = [f"--algorithm={site.folder / name}:Gated", "--param=gate=x"]
    invoke("deploy", *method, "--out", site.folder / "compose")
    text = (site.folder / "compose" / "docker-compose.yml").read_text()
    command = yaml.safe_load(text)["services"]["station-0"]["command"]
    assert command[-1] == f"/app/method/{name}:Gated".replace("$", "$$")

    (host,) = json.loads(site.deploy("--json", *method))
    assert shlex.split(host["commands"][1])[-1] == f"method/{name}:Gated"
    assert (site.host / "method" / name).read_text() == GATED
    assert str(site.folder) not in (site.host / "station-0" / "role.json").read_text()


def test_deploying_again_replaces_only_its_own_files(site):
    site.deploy(algorithm="central")
    (site.host / "notes.txt").write_text("mine")
    site.deploy()
    assert (site.host / "notes.txt").read_text() == "mine"
    assert not (site.host / "centre").exists()

    edited, key = site.host / "commands.txt", site.host / "station-0" / "secret.key"
    edited.write_text("changed")
    before = key.read_text()
    with pytest.raises(InputError, match=r"commands\.txt is not as cobeam deploy left it"):
        site.deploy()
    assert (edited.read_text(), key.read_text()) == ("changed", before)


def test_compose_warns_when_the_contacts_outgrow_the_arp_table():
    def warnings(stations, algorithm):
        scenario = cobeam.generate(stations=stations, antennas=1)
        job = from_scenario(scenario, {"algorithm": algorithm}).job
        return [caveat.text for caveat in compose.caveats(job)]

    assert not warnings(31, "sca") and not warnings(32, "hub")
    assert "1,056 entries" in warnings(32, "sca")[0] and "gc_thresh3=" in warnings(32, "sca")[0]


@pytest.mark.parametrize("solver", ["clarabel", "ecos"])
def test_the_image_gets_ecos_only_if_it_was_chosen(site, solver):
    pytest.importorskip(solver)
    invoke("deploy", site.scenario_file, f"--solver={solver}", "--out", site.folder)
    assert ("ecos>=" in (site.folder / "docker-compose.yml").read_text()) == (solver == "ecos")


def test_a_folder_with_a_compose_file_of_its_own_is_left_alone(tmp_path):
    (tmp_path / "docker-compose.yml").write_text("mine")
    with pytest.raises(InputError, match="would be lost"):
        invoke("deploy", "--out", tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize(
    ("hosts", "shares"),
    [
        ("a", [(-1, 0, 1, 2)]),
        ("a, b", [(-1, 0, 1), (2,)]),
        ("a,b,c,d", [(-1,), (0,), (1,), (2,)]),
    ],
)
def test_a_list_of_hosts_shares_the_stations(hosts, shares):
    assert [host.nodes for host in from_list(hosts, 3).hosts] == shares


def test_addresses_of_every_form():
    hosts = from_list("alpha.example.org:9000,fd00::2,[fd00::3]:81", 3).hosts
    assert [tuple(host.addresses(k).values()) for k, host in enumerate(hosts)] == [
        ("alpha.example.org:9001", "0.0.0.0:9001"),
        ("[fd00::2]:7400", "[::]:7400"),
        ("[fd00::3]:81", "[::]:81"),
    ]


HOST = '[[host]]\naddress = "a"\nroles = ["coordinator", 0, 1, 2]\n'


@pytest.mark.parametrize(
    ("hosts", "reason"),
    [
        ("a,a", "two hosts|both be at"),
        ("a,b,c,d,e", "List fewer"),
        ("a,localhost", "mixes a loopback"),
        (",", "lists no host"),
        ("../up", "is not a host"),
        ("a;reboot", "is not a host"),
        ("a:99999", "is not an address"),
        ("a:65535", "past 65535"),
        ("0.0.0.0", "nobody can dial"),
        (HOST.replace(", 2]", "]"), "lists station 2 0 times"),
        (HOST.replace("2]", "2, 3]"), "stations are 0 to 2"),
        (HOST.replace("address", "adress"), "Did you mean address"),
        (HOST + 'name = ".."', "cannot name a host's folder"),
        (HOST + '[keys]\n0 = "short"', "key of station 0 is not"),
        (HOST + f'[keys]\n0 = "{"a" * 40}"\n1 = "{"a" * 40}"', "have the same key"),
        (HOST + "[public]\nantennas = 4\nnoise = 1", "Drop the scenario"),
        ("format = 2\n" + HOST, "format 1"),
    ],
)
def test_bad_hosts_are_refused(site, hosts, reason):
    if "\n" in hosts:
        (site.folder / "net.toml").write_text(hosts)
        hosts = site.folder / "net.toml"
    with pytest.raises(InputError, match=reason):
        site.deploy(hosts=hosts)
    assert not (site.folder / "out").exists()


def test_a_role_refuses_files_that_are_not_its_own(site):
    site.deploy()
    mine, other = site.host / "station-0", site.host / "station-1"

    def refused(reason, folder=mine):
        with pytest.raises(InputError, match=reason):
            try_agent(folder)

    refused("Run it with cobeam coordinator", site.host / "coordinator")
    refused("is not a role's folder", site.host)
    assert {path.stat().st_mode & 0o777 for path in mine.iterdir()} == {0o600}
    shutil.copy(other / "row.npz", mine)
    refused("belongs to another station or deployment")
    shutil.copy(other / "secret.key", mine)
    refused("is not the key that role.json lists")
    (mine / "secret.key").chmod(0o640)
    refused("open to other users. Run: chmod 600")


def test_an_owners_row_must_agree_with_the_public_settings(site):
    hosts = site.folder / "net.toml"
    row = site.folder / "out" / "a" / "station-1" / "row.npz"
    for public, reason in {
        "antennas = 4\nnoise = 0.2": "noise of 0.1 W, but the deployment says 0.2 W",
        "antennas = [4, 8, 4]\nnoise = 0.1": "but this is station 1, with 3 links and 8 antennas",
    }.items():
        hosts.write_text(f"{HOST}[public]\n{public}")
        invoke("deploy", "--hosts", hosts, "--out", site.folder / "out")
        row.write_bytes(site.scenario.row(1).to_bytes())
        with pytest.raises(InputError, match=reason):
            try_agent(row.parent)


def test_listening_beyond_loopback_without_keys_needs_a_flag(site):
    assert "--out result.json --insecure" in site.deploy("--insecure", hosts="a")
    with pytest.raises(InputError, match="add --insecure"):
        invoke("coordinator", site.folder / "out" / "a" / "coordinator", "--join-deadline=0.5")
    with pytest.raises(InputError, match="add --insecure"):
        try_agent(site.folder / "out" / "a" / "station-0")


def test_a_role_file_cannot_run_code(site):
    site.deploy_gated()
    planted = site.host / "station-0" / "gated.py"
    planted.write_text(f"open({str(site.gate)!r}, 'w')")
    role = planted.with_name("role.json")
    role.write_text(role.read_text().replace("gated.py:", f"{planted}:"))
    with pytest.raises(InputError, match="code is loaded only when you ask"):
        try_agent(planted.parent)
    assert not site.gate.exists()


def test_stored_formats_open(tmp_path):
    text = (FORMATS / "role-1.json").read_text()
    (tmp_path / "role.json").write_text(text)
    role = read_role(tmp_path)
    assert (role.node, role.job.antennas, role.advertise) == (1, (2, 2), "beta.example.org:9000")
    assert set(role.public_keys) == {COORDINATOR, CENTRE, 1}  # it does not talk to station 0
    hosts = from_file(str(FORMATS / "role-1.hosts.toml")).hosts
    assert hosts[1].addresses(1) == {"advertise": role.advertise, "bind": role.bind}

    shutil.copy(FORMATS / "role-2.json", tmp_path / "role.json")
    role = read_role(tmp_path)
    assert role.continuous and role.job.direct_rays and role.job.serving == (0, 0, 1, 2, 3)
    assert set(role.public_keys) == {COORDINATOR, 1}

    (tmp_path / "role.json").write_text(text.replace('"role_format": 1', '"role_format": 4'))
    with pytest.raises(InputError, match="has role format 4"):
        read_role(tmp_path)


@pytest.mark.parametrize("name", ["role-1.json", "role-2.json"])
def test_a_released_role_loses_nothing(tmp_path, name):
    shutil.copy(FORMATS / name, tmp_path / "role.json")
    stored = json.loads((FORMATS / name).read_text())
    again = records.plain(read_role(tmp_path)) | {"role_format": stored["role_format"]}
    assert stored["job"].pop("settings").items() <= again["job"]["settings"].items()
    assert stored.pop("job").items() <= again["job"].items()
    assert stored.items() <= again.items()


@pytest.mark.parametrize(
    ("sound", "damaged", "named"),
    [
        ('"antennas": [3, 3,', '"antennas": [3, "many",', "$.job.antennas[1]"),
        ('"deadline": 60.0', '"deadline": [60]', "$.job.settings.deadline"),
        ('"outage": [0.1,', '"outage": [7,', "outage"),
        ('"keys": {', '"kesy": {', "`keys`"),
        ('"role": 1', '"role": 4', "no place for station 4"),
    ],
)
def test_a_damaged_role_is_refused_by_its_field(tmp_path, sound, damaged, named):
    text = (FORMATS / "role-2.json").read_text()
    (tmp_path / "role.json").write_text(text.replace(sound, damaged))
    with pytest.raises(InputError, match=re.escape(named)):
        read_role(tmp_path)


def test_a_stations_part_of_a_sparse_job_opens_as_it_was_stored(tmp_path):
    shutil.copy(FORMATS / "role-3.json", tmp_path / "role.json")
    role, stored = read_role(tmp_path), json.loads((FORMATS / "role-3.json").read_text())
    assert (role.node, role.job.stations, role.job.network.neighbours(4)) == (4, 8, [3, 5])
    again = json.loads(role.to_json())
    assert stored["job"].pop("settings").items() <= again["job"]["settings"].items()
    assert stored.pop("job").items() <= again["job"].items() and stored.items() <= again.items()

    damaged = (FORMATS / "role-3.json").read_text().replace('"users": [', '"users": [99, ')
    (tmp_path / "role.json").write_text(damaged)
    with pytest.raises(InputError, match="is damaged"):
        read_role(tmp_path)


def test_a_sparse_deployment_grows_with_its_links_and_waits_longer(site):
    sizes, deadlines = [], []
    for stations in (100, 1000):
        rng = np.random.default_rng(0)
        serving = rng.permutation(np.r_[:stations, : stations // 2]).tolist()
        scenario = replace(city_network(serving), weights=rng.uniform(1, 2, len(serving)))
        deployment = from_scenario(scenario, {"algorithm": "hub"})
        files, _ = lay_out(deployment, from_list("alpha,beta", stations), insecure=False)
        sizes.append(sum(map(len, files.values())))
        deadlines.append(deployment.job.settings.join_deadline)
    assert sizes[1] <= 12 * sizes[0] and deadlines == [300, 2000]


def test_compose_keeps_the_roles_of_an_earlier_deployment_in_reach_of_down(site):
    for algorithm in ("central-hub", "hub", "hub"):
        invoke("deploy", site.scenario_file, f"--algorithm={algorithm}", "--out", site.folder)
    written = yaml.safe_load((site.folder / "docker-compose.yml").read_text())
    assert written["services"]["centre"]["deploy"] == {"replicas": 0}
    assert "centre" in written["volumes"] and not (site.folder / "roles" / "centre").exists()
    assert read_role(site.folder / "roles" / "station-0").job.settings.join_deadline == 300
