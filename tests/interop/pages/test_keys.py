"""Storing a key that signs."""

import json

from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from browser.steps import AGENT, ORG, notice


def stored(site):
    return {
        item["kind"]: item for item in site.get("/v1/scoped-credentials/effective?agent_id=scout")["items"]
    }


def test_each_kind_is_stored_shown_and_rotated(admin, site):
    key = (
        rsa.generate_private_key(65537, 2048)
        .private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
        .decode()
    )

    admin.visit(f"{ORG}/add")
    admin.follow("Store a key for GitHub App")
    for label, text in {
        "App id": "1",
        "Installation id": "2",
        "Repositories": "acme/docs",
        "Private key": key,
    }.items():
        admin.fill(label, text)
    admin.click("Save the key")
    assert "without the owner" in admin.error_beside("Repositories")
    assert "PRIVATE KEY" not in admin.send("html")
    admin.inspect("key-github-app")
    for label, text in {
        "Repositories": "docs, site",
        "Permissions": "contents=read",
        "Private key": key,
    }.items():
        admin.fill(label, text)
    admin.click("Save the key")
    admin.follow("Manage github")
    assert "a token of installation 2 for docs, site; contents: read" in admin.texts("dd")
    admin.inspect("credential-github-app")

    admin.visit(f"{ORG}/add-key/aws")
    admin.choose("enforce")
    for label, text in {"Services": "s3", "Access key id": "AKIA1", "Secret access key": "first"}.items():
        admin.fill(label, text)
    admin.inspect("key-aws")
    admin.click("Save the key")
    admin.follow("Manage aws")
    admin.fill("New access key id", "AKIA2")
    admin.fill("New secret access key", "second")
    admin.click("Rotate")
    assert notice(admin).startswith("Rotated")

    admin.visit(f"{AGENT}/add-key/google_service_account")
    admin.fill("Key file", key)
    admin.click("Save the key")
    assert "not a service account's key file" in admin.error_beside("Key file")
    admin.inspect("key-google")
    admin.fill(
        "Key file", json.dumps({"client_email": "a@acme.test", "project_id": "acme", "private_key": key})
    )
    admin.click("Save the key")

    kinds = stored(site)
    assert kinds["aws"]["aws"] == {"access_key_id": "AKIA2", "services": ["s3"]}
    assert [kinds[kind]["reason"] for kind in ["aws", "github_app", "google_service_account"]] == [
        "org_enforce",
        "org_inherit",
        "own_connection",
    ]
