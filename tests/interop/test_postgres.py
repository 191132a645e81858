"""The control plane on PostgreSQL: starting, moving in, changing keys, and telling sidecars."""

import json
import os
import re
import shutil
import subprocess
import time
from pathlib import Path

import httpx
import jwt
import pytest
from cryptography.hazmat.primitives.asymmetric import ec

from harness.credlane import FREE_PORTS
from harness.fleet import KEYED, client, new_master_key
from harness.pki import Authority
from harness.postgres import run_postgres

pytest_plugins = ["harness.fleet_fixtures"]


def test_the_api_suite_passes_on_postgresql():
    with run_postgres() as postgres:
        postgres.take_plain_passwords()
        suite = subprocess.run(
            ["cargo", "test", "--test", "integration", "api::"],
            cwd=Path(__file__).parents[2],
            env=os.environ | {"CREDLANE_TEST_POSTGRES": postgres.url()},
            capture_output=True,
            text=True,
        )
        # A crash, as on a full disk, fails every later test with no word of its cause.
        assert not re.findall(r".*(?:PANIC:|terminated by signal).*", postgres.log())
        assert suite.returncode == 0, suite.stdout + suite.stderr
        assert postgres.sql("SELECT datname FROM pg_database WHERE datname LIKE 'test%'") == []
    assert re.search(r"test result: ok\. [1-9]\d* passed", suite.stdout), suite.stdout


def test_replicas_start_together_on_an_empty_database(fleet):
    replicas = fleet.replicas(5)
    fleet.create("orgs", id="acme")
    for replica in replicas:
        api = fleet.admin(replica)
        assert replica.is_ready()
        assert api.get("/v1/orgs/acme").status_code == 200
        assert len(api.get("/v1/tokens").json()["items"]) == 1


def test_no_query_is_compiled_and_none_scans_every_record(fleet, postgres):
    url = fleet.env["CREDLANE_DATABASE_URL"]
    for setting in ["session_preload_libraries = auto_explain", "auto_explain.log_min_duration = 0"]:
        postgres.sql(f"ALTER DATABASE {url.rpartition('/')[2]} SET {setting}")
    earlier = len(postgres.log())
    fleet.replicas(1)
    fleet.settle("key")
    assert fleet.sidecar(fleet.enrol("scout")).key_sent() == "key"

    plans = postgres.log()[earlier:]
    assert "Update on meta" in plans
    assert "records_by_owner" in plans
    assert "JIT:" not in plans
    assert "Seq Scan on records" not in plans


def test_a_replica_with_another_master_key_does_not_start(fleet):
    fleet.replicas(1)
    fleet.master_key.write_text(new_master_key())
    refused = fleet.machine().cli("control", env=FREE_PORTS | fleet.env, check=False)
    assert refused.returncode == 1
    assert "not the one that this database is encrypted with" in refused.stderr


def test_a_replica_with_no_master_key_does_not_start(fleet):
    del fleet.env["CREDLANE_MASTER_KEY_FILE"]
    refused = fleet.machine().cli("control", env=FREE_PORTS | fleet.env, check=False)
    assert refused.returncode == 2
    assert "CREDLANE_MASTER_KEY" in refused.stderr


def test_a_sqlite_state_moves_to_postgresql(fleet):
    old = fleet.machine(org="acme", workspace="research", agent="scout")
    create = ["credential", "create", "keyed", "--org", "acme", "--destination", KEYED]
    old.cli(*create, stdin="key-from-sqlite", env=FREE_PORTS)
    token = old.cli("agent", "token", "scout", env=FREE_PORTS).stdout.strip()
    target = {"CREDLANE_DATABASE_URL": fleet.env["CREDLANE_DATABASE_URL"]}
    old.cli("migrate", env=target)

    shutil.copy(old.state / "master.key", fleet.master_key)
    fleet.env["CREDLANE_ADMIN_TOKEN"] = (old.state / "admin.token").read_text().strip()
    fleet.replicas(2)
    sidecar = fleet.sidecar(token)
    assert sidecar.key_sent() == "key-from-sqlite"

    fleet.create("orgs", id="since")
    again = old.cli("migrate", env=target, check=False)
    assert (again.returncode, "--replace" in again.stderr) == (1, True)
    assert fleet.admin().get("/v1/orgs/since").status_code == 200


def test_the_master_key_rotates_under_running_replicas(fleet):
    replicas = fleet.replicas(2)
    credential = fleet.settle("key-before")
    token, old, new = fleet.enrol("scout"), fleet.master_key.read_text(), new_master_key()

    fleet.master_key.write_text(f"{new},{old}")
    fleet.machine().cli("rotate-key", env=fleet.env)
    sidecars = [fleet.sidecar(token, url=replica.url) for replica in replicas]
    assert [sidecar.key_sent() for sidecar in sidecars] == ["key-before"] * 2

    fleet.master_key.write_text(new)
    fleet.admin(replicas[0]).patch(credential, json={"value": "key-after"}).raise_for_status()
    [late] = fleet.replicas(1)
    assert all(
        sidecar.wait_for_key("key-after") for sidecar in [*sidecars, fleet.sidecar(token, url=late.url)]
    )


def test_a_change_arrives_though_its_notification_is_lost(fleet, postgres):
    writer, reader = fleet.replicas(2)
    credential, api = fleet.settle("key-before"), fleet.admin(writer)
    sidecar = fleet.sidecar(fleet.enrol("scout"), url=reader.url)
    database = fleet.env["CREDLANE_DATABASE_URL"].rpartition("/")[2]
    listeners = f"FROM pg_stat_activity WHERE datname = '{database}' AND query ILIKE 'LISTEN%'"
    reader.process.wait_until(lambda: postgres.sql(f"SELECT count(*) {listeners}") == ["2"])

    # The pools keep the connections that they have, but no listener can come back.
    postgres.sql(f"ALTER DATABASE {database} ALLOW_CONNECTIONS false")
    assert postgres.sql(f"SELECT pg_terminate_backend(pid, 60000) {listeners}") == ["t", "t"]
    api.patch(credential, json={"value": "key-after"}).raise_for_status()
    assert sidecar.wait_for_key("key-after")
    assert postgres.sql(f"SELECT count(*) {listeners}") == ["0"]


def test_sidecars_follow_a_database_that_is_put_back_to_a_dump(fleet, postgres):
    fleet.replicas(1)
    credential, api, url = fleet.settle("key-dumped"), fleet.admin(), fleet.env["CREDLANE_DATABASE_URL"]
    sidecar = fleet.sidecar(fleet.enrol("scout"))
    postgres.tool("pg_dump", "--format=custom", "--file=dump", url)
    for number in range(5):
        api.patch(credential, json={"value": f"key-later-{number}"}).raise_for_status()
    sidecar.wait_for_key("key-later-4")

    postgres.tool("pg_restore", "--clean", "--single-transaction", "--dbname", url, "dump")
    assert sidecar.wait_for_key("key-dumped")
    api.delete(credential).raise_for_status()
    assert sidecar.wait_for_key("credential_unavailable")


def test_the_api_speaks_only_tls_and_takes_a_renewed_certificate(fleet, tmp_path):
    [replica] = fleet.replicas(1)
    assert fleet.admin(replica).get("/v1/orgs").status_code == 200
    with pytest.raises(httpx.TransportError):
        httpx.get(f"http://127.0.0.1:{replica.port}/v1/orgs", trust_env=False)

    other = Authority(tmp_path)
    renewed = other.issue("127.0.0.1")
    renewed.cert.replace(fleet.leaf.cert)
    renewed.key.replace(fleet.leaf.key)
    with client(other.cert) as trusting:
        assert trusting.get(f"{replica.url}/v1/orgs").status_code == 401


def test_a_sidecar_refuses_a_control_plane_that_it_cannot_verify(fleet):
    fleet.replicas(1)
    fleet.settle("key-withheld")
    sidecar = fleet.sidecar(fleet.enrol("scout"), ready=False, egress=fleet.egress | {"caFiles": []})
    sidecar.process.wait_for_line("invalid peer certificate")
    assert not sidecar.is_ready()


def test_a_sidecar_signs_in_with_a_jwt_svid(fleet, tmp_path):
    key, bundle, svid = ec.generate_private_key(ec.SECP256R1()), tmp_path / "bundle.json", tmp_path / "svid"
    public = jwt.algorithms.ECAlgorithm.to_jwk(key.public_key(), as_dict=True)
    bundle.write_text(json.dumps({"keys": [public | {"kid": "one", "use": "jwt-svid"}]}))
    claims = {"sub": "spiffe://example.org/agent/scout", "aud": ["credlane-control"]}
    svid.write_text(jwt.encode(claims | {"exp": int(time.time()) + 600}, key, "ES256", {"kid": "one"}))

    fleet.replicas(1, "--trust-domain", "example.org", "--spiffe-bundle", bundle)
    fleet.settle("key-for-scout")
    fleet.create("agents", id="scout", workspace_id="research")
    assert fleet.sidecar(None, identity={"jwtSvidFile": str(svid)}).key_sent() == "key-for-scout"
