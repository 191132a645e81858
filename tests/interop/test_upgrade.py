"""What an earlier release stored, and what was written against it, works with the binary under test."""

import json
import shutil
from functools import partial

import httpx
import pytest

from harness.api import Api, bearer, refusal, through_proxy
from harness.credlane import Credlane, loopback_egress
from harness.fleet import KEYED, LOGIN, OAUTH, new_master_key
from harness.release import RELEASE, MixedFleet, released_configurations
from servers.rotating import Rotating

pytest_plugins = ["harness.fleet_fixtures"]
pytestmark = pytest.mark.large

DATABASE = "CREDLANE_DATABASE_URL"
ISSUER = f"https://{LOGIN}"
SCOUT = {"org": "acme", "workspace": "research", "agent": "scout"}
# Each service's credentials, in the order in which they are stored. Each one's value is its name.
STORED = {
    "inherited": {"org-inherited": "--org acme", "lab-isolated": "--workspace research --sharing isolated"},
    "nearer": {"org-outranked": "--org acme", "lab-nearer": "--workspace research"},
    "enforced": {"lab-overridden": "--workspace research", "org-enforced": "--org acme --sharing enforce"},
    "own": {"lab-outranked": "--workspace research", "scouts-own": "--agent scout"},
}
WINNERS = {
    "inherited": "org-inherited",
    "nearer": "lab-nearer",
    "enforced": "org-enforced",
    "own": "scouts-own",
}
PLACES = ["scope=org&scope_id=acme", "scope=workspace&scope_id=research"]
LISTINGS = [
    *["orgs", "workspaces", "agents", "tokens", "changes", "trusted-issuers"],
    *[f"scoped-{kind}?{place}" for kind in ["credentials", "tools"] for place in PLACES],
    *[f"scoped-{kind}/effective?agent_id=scout" for kind in ["credentials", "tools"]],
    *[f"agents/scout/{part}" for part in ["tools", "routing-rules", "delegations"]],
]


def host(service: str) -> str:
    return f"{service}.example.test"


@pytest.fixture
def rotating(ca):
    with Rotating(ca.issue(host("*"))) as server:
        yield server


@pytest.fixture
def egress(ca, rotating):
    hosts = [KEYED, OAUTH, LOGIN, *map(host, [*STORED, "wiki"])]
    return loopback_egress(ca.cert, dict.fromkeys(hosts, rotating.server_port))


@pytest.fixture(params=["sqlite", "postgres"])
def new_database(request):
    """Makes an empty one, and gives the variables that name it."""
    if request.param == "sqlite":
        return dict
    postgres, key = request.getfixturevalue("postgres"), new_master_key()
    return lambda: {DATABASE: postgres.new_database(), "CREDLANE_MASTER_KEY": key}


@pytest.fixture
def old(credlane) -> Credlane:
    """The release, in the same folder as `credlane`."""
    return Credlane(RELEASE, credlane.folder)


def command(credlane: Credlane, env: dict, line: str, stdin=""):
    """Runs a command, and gives the JSON that it prints, if any."""
    return json.loads(credlane.cli("--json", *line.split(), env=env, stdin=stdin).stdout or "null")


def key_sent(agent: httpx.Client, service: str, path="/key") -> str:
    """The key that the upstream gets, or the code of the refusal."""
    reply = agent.get(f"https://{host(service)}{path}")
    return refusal(reply)[1] or reply.json()["backwards"][::-1]


def cut_to(before, after):
    """`after` without the fields that `before` lacks, since a later release may add some."""
    if isinstance(before, dict) and isinstance(after, dict):
        return {name: cut_to(value, after[name]) for name, value in before.items() if name in after}
    if isinstance(before, list) and isinstance(after, list) and len(before) == len(after):
        return list(map(cut_to, before, after))
    return after


def listings(api: Api) -> dict:
    # The catalog's other tools are not stored: they come with the binary, and follow their vendors.
    added = [tool for tool in api.get("/v1/catalog?org_id=acme")["items"] if tool["org_id"]]
    return {path: api.get(f"/v1/{path}") for path in LISTINGS} | {"catalog": {"items": added}}


def fill(admin) -> dict[str, str]:
    """Stores some of everything beside SCOUT, and gives the tokens by their roles."""
    admin("org create rival")
    admin("workspace create sales --org rival")
    admin("agent create closer --workspace sales")
    for service, credentials in STORED.items():
        for name, place in credentials.items():
            admin(f"credential create {name} --service {service} --destination {host(service)} {place}", name)
    refresh = {"refresh_token": "refresh-0", "token_endpoint": f"{ISSUER}/token", "client_id": "scout"}
    oauth = json.dumps({"value": "access-0", "expires_in": 3600, "refresh": refresh})
    admin(f"credential create oauth --workspace research --oauth --destination {OAUTH}", oauth)
    admin(f"tool add wiki https://{host('wiki')}/mcp --org acme")
    admin(f"credential create wiki --org acme --sharing enforce --destination {host('wiki')}", "wiki-key")
    admin("tool install wiki --agent scout")
    admin("tool policy linear required --org acme")
    admin("tool policy stripe blocked --workspace research")
    admin(f"delegation issuer add {ISSUER} --org acme --audience agents")
    admin(f"delegation create --agent scout --issuer {ISSUER} --subject alice --service {KEYED} --scope read")
    roles = {"root": "", "org_admin": "--org acme", "workspace_admin": "--workspace research"}
    roles["read_only"] = "--org acme"
    minted = {role: admin(f"token create {role} --role {role} {place}") for role, place in roles.items()}
    return {
        role: reply["token"] for role, reply in (minted | {"sidecar": admin("agent token scout")}).items()
    }


def assert_keys_arrive(agent: httpx.Client, rotating: Rotating):
    assert {service: key_sent(agent, service) for service in WINNERS} == WINNERS
    assert key_sent(agent, "wiki", "/mcp") == "wiki-key"
    assert key_sent(agent, "oauth") == rotating.access_token
    rotating.access_token = None
    assert agent.get(f"https://{OAUTH}/oauth").status_code == 200


@pytest.mark.parametrize("way", ["in place", "from a backup"])
def test_what_the_release_stored_opens_whole(old, credlane, new_database, egress, rotating, request, way):
    # A rule names any one of a service's credentials, and gets the winner.
    names = {service: next(iter(each)) for service, each in STORED.items()} | {"oauth": "oauth"}
    rules = [{"destination": host(service), "credentialRef": name} for service, name in names.items()]
    config, env = SCOUT | {"environment": {"credentialRouting": rules}, "egress": egress}, new_database()
    old.configure(config)
    with old.serve(env=env) as serving, through_proxy(old, serving) as agent:
        tokens, api = fill(partial(command, old, env)), Api(old, serving)
        tokens["first"] = api.token
        assert_keys_arrive(agent, rotating)
        before = listings(api)
    assert [path for path, listing in before.items() if not listing["items"]] == []
    authority = (old.trust / "ca.pem").read_text()

    if way == "from a backup" and env:
        postgres, source, env = request.getfixturevalue("postgres"), env[DATABASE], new_database()
        postgres.tool("pg_dump", "--format=custom", "--file=dump", source)
        postgres.tool("pg_restore", "--single-transaction", "--dbname", env[DATABASE], "dump")
    elif way == "from a backup":
        old.cli("backup", "backup")
        for file in old.state.glob("credlane.db*"):
            file.unlink()
        credlane.cli("restore", "backup")

    shutil.rmtree(old.trust)
    with credlane.serve(env=env) as serving, through_proxy(credlane, serving) as agent:
        api = Api(credlane, serving)
        after = listings(api)
        # The upgrade and the restore are changes too, and the newest come first.
        del after["changes"]["items"][: -len(before["changes"]["items"])]
        for path, listing in before.items():
            assert cut_to(listing, after[path]) == listing, path
        feed, headers = f"{api.url}/v1/sidecar/feed", bearer(tokens.pop("sidecar"))
        with httpx.stream("POST", feed, json={}, headers=headers, trust_env=False) as reply:
            assert "scouts-own" in next(reply.iter_lines())
        for token in tokens.values():
            api.token = token
            assert api.get("/v1/agents/scout")["id"] == "scout"
        assert (credlane.trust / "ca.pem").read_text() == authority
        assert_keys_arrive(agent, rotating)
    assert rotating.presented == ["refresh-0", "refresh-1"]


def test_every_configuration_of_the_release_passes_check(credlane, ca):
    shutil.copy(ca.cert, credlane.folder / "control-ca.pem")
    checked = []
    for path, text in released_configurations():
        (credlane.folder / "released.yaml").write_text(text)
        checked.append((path, credlane.cli("check", "-c", "released.yaml", check=False)))
    assert [(path, result.stderr) for path, result in checked if result.returncode] == []
    assert {path.split("/")[0] for path, _ in checked} == {"README.md", "config", "deploy", "docs"}


def test_one_file_serves_alike_under_both(old, credlane, new_database, egress):
    rules = [
        {"destination": KEYED, "credentialRef": "filed", "methods": ["GET"], "paths": ["/v1/**"]},
        {"destination": KEYED, "credentialRef": "stored", "paths": ["/stored"], "ttl": "15m"},
        {"destination": OAUTH, "credentialRef": "stored"},
    ]
    filed = [{"name": "filed", "valueFrom": {"file": "key"}}]
    old.configure({"environment": {"credentialRouting": rules}, "credentials": filed, "egress": egress})
    (old.folder / "key").write_text("the-filed-key\n")
    env = new_database()
    command(old, env, f"credential create stored --destination {KEYED}", "the-stored-key")
    expected = {
        ("keyed", "/v1/me"): "the-filed-key",
        ("keyed", "/stored"): "the-stored-key",
        ("keyed", "/elsewhere"): "destination_denied",
        ("oauth", "/key"): "credential_unavailable",
    }
    for each in [old, credlane]:
        with each.serve(env=env) as serving, through_proxy(each, serving) as agent:
            assert {request: key_sent(agent, *request) for request in expected} == expected


@pytest.fixture
def fleet(tmp_path, ca, new_database, rotating):
    url = new_database().get(DATABASE)
    with MixedFleet(RELEASE, tmp_path, ca, url, rotating.server_port) as fleet:
        yield fleet


def test_the_releases_sidecar_and_cli_follow_the_control_plane_through_its_upgrade(fleet, binary, ca):
    env = {"CREDLANE_CONTROL_URL": fleet.url, "CREDLANE_CONTROL_TOKEN": fleet.env["CREDLANE_ADMIN_TOKEN"]}
    admin = partial(command, fleet.machine(), env | {"SSL_CERT_FILE": ca.cert})
    replica = fleet.replica()
    fleet.settle("key-before")
    veteran = fleet.sidecar(fleet.enrol("scout"))
    listing = admin("credential list --org acme")
    assert veteran.key_sent() == "key-before"

    assert replica.process.stop() == 0
    veteran.process.wait_until(lambda: veteran.metric("control_plane_up") == 0)
    assert (veteran.is_ready(), veteran.key_sent()) == (True, "key-before")
    fleet.using(binary).replica()
    veteran.process.wait_until(lambda: veteran.metric("control_plane_up") == 1)

    assert cut_to(listing, admin("credential list --org acme")) == listing
    admin("agent create recruit --workspace research")
    sidecars = [veteran, fleet.using(RELEASE).sidecar(admin("agent token recruit")["token"])]
    assert [sidecar.key_sent() for sidecar in sidecars] == ["key-before"] * 2
    admin("credential rotate keyed --org acme", "key-after")
    assert all(sidecar.wait_for_key("key-after") for sidecar in sidecars)
    admin("credential revoke keyed --org acme")
    assert all(sidecar.wait_for_key("credential_unavailable") for sidecar in sidecars)


def test_a_new_sidecar_gets_its_key_from_the_releases_control_plane(fleet, binary):
    fleet.replica()
    fleet.settle("key-of-the-release")
    assert fleet.using(binary).sidecar(fleet.enrol("scout")).key_sent() == "key-of-the-release"
