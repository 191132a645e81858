"""`credlane schema` takes the files that `credlane check` takes, and refuses the same mistakes of shape."""

import json
import re
import shutil
import threading
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from functools import reduce
from itertools import zip_longest
from pathlib import Path

import pytest
import yaml
from jsonschema import Draft7Validator

from harness.credlane import Credlane

ROOT = Path(__file__).parents[2]

# Between them, these use every key. UNIQUE becomes another name on each line of a file.
EXAMPLES = yaml.safe_load("""
rules:
  - { destination: a.example.com, injectionMethod: sidecar, credentialRef: key, methods: [GET],
      paths: [/v1/**], ttl: 5m, scrub: true, replace: always, approval: required,
      rateLimit: { requests: 5, per: 1m }, inject: { header: x-key, prefix: Token, credentialRef: other } }
  - { destination: a.example.com, injectionMethod: token_exchange, provider: corp, scopes: [read],
      audience: mail, resource: "https://a.example.com" }
  - { destination: a.example.com, injectionMethod: client_credentials }
  - { destination: a.example.com, credentialRef: key,
      mcp: { allow: [{ name: a, when: { /a: [b] } }], ask: [{ name: a, when: {} }],
             deny: [{ name: a, when: {} }] } }
  - { destination: a.example.com, credentialRef: key, graphql: { allow: [a], ask: [b], deny: [c] } }
credentials:
  - { name: UNIQUE, service: UNIQUE, scope: org, sharingMode: enforce, kind: api_key, valueFrom: { env: KEY },
      destinations: [a.example.com], placeholder: sk-placeholder, inject: { header: x-key, prefix: Token } }
  - { name: UNIQUE, valueFrom: { command: [op, read], key: a, timeout: 5s, signInVariables: [A], ttl: 1m } }
  - { name: UNIQUE, valueFrom: { vault: { path: secret/a, key: a } } }
  - { name: UNIQUE, valueFrom: { awsSecretsManager: { secretId: a, key: a, versionStage: a, region: eu-west-1,
      roleArn: "arn:aws:iam::1:role/a", endpoint: "https://a.example.com" } } }
  - { name: UNIQUE, kind: aws, valueFrom: { env: KEY }, aws: { services: [s3], accessKeyId: AKIA } }
  - { name: UNIQUE, kind: aws,
      aws: { services: [s3], roleArn: "arn:aws:iam::1:role/a", region: eu-west-1, audience: sts } }
  - { name: UNIQUE, kind: github_app, valueFrom: { file: key }, githubApp: { appId: 1, installationId: 2,
      repositories: [docs], permissions: { contents: read }, apiUrl: "https://a.example.com" } }
  - { name: UNIQUE, kind: google_service_account, valueFrom: { file: key },
      google: { scopes: [a], subject: a@example.com, projectId: a } }
providers:
  - { name: UNIQUE, issuer: "https://a.example.com", tokenEndpoint: "https://a.example.com/token",
      clientAuth: spiffe_jwt, svidAudience: a, svidAssertionType: jwt_bearer, actor: svid, dpop: true,
      subjectTokenType: a, tokenParameters: { tenant: a } }
  - { name: UNIQUE, tokenEndpoint: "https://a.example.com/token", svidAssertionType: jwt_spiffe }
  - { name: UNIQUE, issuer: "https://a.example.com", grant: id_jag, identityProvider: corp, clientId: a,
      clientSecretFrom: { env: KEY } }
  - { name: UNIQUE, issuer: "https://a.example.com", dialect: entra, clientId: a, keyId: a,
      privateKeyFrom: { file: key }, assertionAudience: issuer }
  - { name: UNIQUE, issuer: "https://a.example.com", clientAuth: private_key_jwt, clientId: a,
      privateKeyFrom: { env: KEY }, certificateFrom: { file: cert } }
  - { name: UNIQUE, issuer: "https://a.example.com", clientAuth: client_secret_post, clientId: a,
      clientSecretFrom: { file: key } }
  - { name: UNIQUE, issuer: "https://a.example.com", dialect: entra, clientId: a }
  - { name: UNIQUE, issuer: "https://a.example.com", dialect: google_sts }
files:
  - org: acme
  - workspace: research
  - agent: scout
  - environment: { credentialRouting: [] }
  - credentials: []
  - providers: []
  - identity: { workloadApi: "unix:///run/api.sock", spiffeId: "spiffe://example.org/a", userTokenFile: a }
  - identity: { jwtSvidFile: svid }
  - vault: { address: "https://a.example.com", namespace: a,
             auth: { jwt: { role: a, mount: a, audience: a } } }
  - vault: { address: "https://a.example.com", auth: { kubernetes: { role: a, mount: a, tokenFile: a } } }
  - vault: { address: "https://a.example.com", auth: { tokenFrom: { env: TOKEN } } }
  - vault: { address: "https://a.example.com", auth: { tokenFrom: { file: token } } }
  - egress: { unmatched: deny, allow: [a.example.com], allowAddresses: [10.0.0.0/8], caFiles: [ca.pem],
              connectTo: { "a.example.com:443": "127.0.0.1:9443" }, proxy: "http://proxy.example.com:3128" }
  - limits: { connections: 9, requests: 9, memory: 64MiB, handshakeTimeout: 1s, headerTimeout: 1s,
              idleTimeout: 1s, replyTimeout: 1s, approvalWait: 1s }
""")
FORMS = [
    {"basic": {"username": "git"}},
    {"path": "/bot{secret}/"},
    *({key: "/a"} for key in ["json", "websocketJson"]),
    *({key: "a"} for key in ["query", "cookie", "subprotocol", "form"]),
]
RULE = {"destination": "a.example.com", "credentialRef": "key"}
CREDENTIAL = {"name": "UNIQUE", "valueFrom": {"env": "KEY"}}
PROVIDER = {"name": "corp", "issuer": "https://a.example.com"}
VAULT = {"address": "https://a.example.com", "auth": {"jwt": {"role": "a"}}}
EXAMPLES["rules"].append(RULE | {"inject": FORMS})
EXAMPLES["credentials"].append(CREDENTIAL | {"inject": FORMS})

# The file around each kind of entry. It declares what the examples name.
SURROUNDINGS = {
    "rules": lambda entries: {"providers": PROVIDER, "environment": {"credentialRouting": entries}},
    "credentials": lambda entries: {"vault": VAULT, "credentials": entries},
    "providers": lambda entries: {"providers": [PROVIDER, *entries]},
}
# Other text under these keys would name a provider or a file that is not there.
REFERENCES = {"provider", "identityProvider", "caFiles"}
# Keys whose mappings are of one type, wherever they are.
SAME_TYPE = {
    **dict.fromkeys(["valueFrom", "clientSecretFrom", "privateKeyFrom"], "source"),
    **dict.fromkeys(["certificateFrom", "tokenFrom"], "local source"),
    **dict.fromkeys(["mcp", "graphql"], "lists"),
}
# The keys in these mappings are the user's own.
OPEN_MAPPINGS = {"when", "permissions", "tokenParameters", "connectTo"}
# Like no key and no keyword, so that `check` offers them all.
UNKNOWN = "qqqq"


@pytest.fixture(scope="module")
def credlane(binary, ca, tmp_path_factory):
    credlane = Credlane(binary, tmp_path_factory.mktemp("schema"))
    shutil.copy(ca.cert, credlane.folder / "ca.pem")
    return credlane


@pytest.fixture(scope="module")
def schema(credlane):
    return json.loads(credlane.cli("schema").stdout)


@pytest.fixture(scope="module")
def validator(schema):
    return Draft7Validator(schema)


def errors_in(credlane, text):
    file = credlane.folder / f"{threading.get_ident()}.yaml"
    file.write_text(text)
    report = json.loads(credlane.cli("check", "-c", file, "--json", check=False).stdout)
    errors = [finding for finding in report["findings"] if finding["severity"] == "error"]
    assert report["valid"] == (not errors)
    return errors


def errors_by_line(credlane, before, lines, after):
    messages = [[] for _ in lines]
    for error in errors_in(credlane, "\n".join([before, ",\n".join(lines), after])):
        assert 2 <= error["line"] < len(lines) + 2, error
        messages[error["line"] - 2].append(error["message"])
    return messages


def check_files(credlane, cases):
    """A case with one section shares a run with cases of the other sections."""
    sections, batches, found = defaultdict(list), [], {}
    for index, case in enumerate(cases):
        if len(case) == 1:
            sections[next(iter(case))].append(index)
        else:
            batches.append([index])
    batches += [[index for index in row if index is not None] for row in zip_longest(*sections.values())]

    def check_batch(batch):
        return errors_by_line(credlane, "{", [json.dumps(cases[index])[1:-1] for index in batch], "}")

    with ThreadPoolExecutor(2) as pool:
        for batch, messages in zip(batches, pool.map(check_batch, batches), strict=True):
            found.update(zip(batch, messages, strict=True))
    return [found[index] for index in range(len(cases))]


def check(credlane, kind, cases):
    """The errors of each case. Entries share one file, with a line for each."""
    if kind == "files":
        return check_files(credlane, cases)
    lines = [json.dumps(case).replace("UNIQUE", f"n{index}") for index, case in enumerate(cases)]
    before, after = json.dumps(SURROUNDINGS[kind](["ENTRIES"])).split('"ENTRIES"')
    return errors_by_line(credlane, before, lines, after)


def whole_file(kind, case):
    return case if kind == "files" else SURROUNDINGS[kind]([case])


def disagreements(credlane, validator, kind, cases):
    """The cases that only one of the two takes, and the number that `check` refuses."""
    found = check(credlane, kind, cases)
    differing = [
        f"{json.dumps(case)}: {errors or 'only the schema refuses it'}"
        for case, errors in zip(cases, found, strict=True)
        if validator.is_valid(whole_file(kind, case)) == bool(errors)
    ]
    return differing, sum(map(bool, found))


def walk(node, path=()):
    yield path, node
    if isinstance(node, dict | list):
        for step, child in node.items() if isinstance(node, dict) else enumerate(node):
            yield from walk(child, (*path, step))


def replaced(node, path, value):
    if not path:
        return value
    copy = node.copy()
    copy[path[0]] = replaced(node[path[0]], path[1:], value)
    return copy


def keys_of(path):
    return tuple(step for step in path if isinstance(step, str))


def type_at(kind, path):
    keys = keys_of(path)
    if keys[:1] in [("mcp",), ("graphql",)] and len(keys) == 2:
        return "call"
    return SAME_TYPE.get(keys[-1], (kind, keys)) if keys else kind


def mappings(kind):
    """Each mapping with fixed keys in the examples, after its example and its path."""
    for example in EXAMPLES[kind]:
        for path, node in walk(example):
            if isinstance(node, dict) and not OPEN_MAPPINGS.intersection(path):
                yield example, path, node


def keys_in_use():
    """For each type of mapping, its keys in the examples, with a value for each."""
    used = defaultdict(dict)
    for kind in EXAMPLES:
        for _, path, node in mappings(kind):
            used[type_at(kind, path)] |= node
    return used


def alternatives(schema, node):
    """`node`, and each schema that it refers to for its value or its items."""
    yield node
    children = [*node.get("anyOf", []), node.get("items")]
    if "$ref" in node:
        children.append(reduce(dict.get, node["$ref"].split("/")[1:], schema))
    for child in children:
        if isinstance(child, dict):
            yield from alternatives(schema, child)


def properties_at(schema, kind, path):
    start = {"files": (), "rules": ("environment", "credentialRouting")}.get(kind, (kind,))

    def properties(node):
        [closed] = {
            id(one): one for one in alternatives(schema, node) if one.get("additionalProperties") is False
        }.values()
        return closed["properties"]

    return properties(reduce(lambda node, key: properties(node)[key], start + keys_of(path), schema))


def snake_case(key):
    return re.sub("[A-Z]", lambda letter: f"_{letter[0].lower()}", key)


def in_snake_case(node):
    if isinstance(node, dict):
        return {snake_case(key): in_snake_case(value) for key, value in node.items()}
    return list(map(in_snake_case, node)) if isinstance(node, list) else node


def with_other_values(kind):
    """Each place gets every type of value, in the first example that has it."""
    seen = set()
    for example in EXAMPLES[kind]:
        for path, node in walk(example):
            place = tuple(step if isinstance(step, str) else 0 for step in path)
            if place in seen or (kind == "files" and not path):
                continue
            seen.add(place)
            values = [None, [], {}, [node], [None], {UNKNOWN: None}]
            if not REFERENCES.intersection(path):
                values += [7, True, UNKNOWN, ""]
            if isinstance(node, list):
                values += node[:1]
            yield from (replaced(example, path, value) for value in values)


def with_other_keys(schema, kind):
    """Each mapping loses, misspells and gains keys, and gets each keyword that the schema lists."""
    used = keys_in_use()
    for example, path, node in mappings(kind):
        changed = [node | {UNKNOWN: 1}, node | {"x-note": 1}]
        for key in node:
            rest = {other: value for other, value in node.items() if other != key}
            changed += [rest, rest | {key + key[-1]: node[key]}, rest | {snake_case(key): node[key]}]
        if path or kind != "files":
            changed += [{key: value} | node for key, value in used[type_at(kind, path)].items()]
        for key, described in properties_at(schema, kind, path).items():
            changed += [node | {key: keyword} for keyword in described.get("enum", [])]
        yield from (replaced(example, path, mapping) for mapping in changed)


def distinct(cases):
    return list({json.dumps(case, sort_keys=True): case for case in cases}.values())


def offered(messages):
    [listed] = [message.split("use one of")[1] for message in messages if "use one of" in message]
    return set(re.findall("`(.+?)`", listed))


def shipped_files():
    files = [*ROOT.glob("config/*.yaml"), *ROOT.glob("deploy/config/*.yaml")]
    for file in sorted([*files, *ROOT.glob("deploy/keycloak-spire/*.yaml")]):
        yield pytest.param(file.read_text(), id=str(file.relative_to(ROOT)))
    for file in sorted(ROOT.glob("deploy/kubernetes/*.yaml")):
        for document in yaml.safe_load_all(file.read_text()):
            if text := document.get("data", {}).get("credlane.yaml"):
                yield pytest.param(text, id=str(file.relative_to(ROOT)))
    sections = {key for example in EXAMPLES["files"] for key in example}
    for file in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]:
        for index, text in enumerate(re.findall(r"^```yaml\n(.*?)^```", file.read_text(), re.M | re.S)):
            # A block that starts with another key is a fragment, or some other program's file.
            if re.sub(r"(?m)^#.*\n", "", text).partition(":")[0] in sections:
                yield pytest.param(text, id=f"{file.relative_to(ROOT)}-{index}")


def test_the_schema_is_valid_draft_7(schema):
    assert schema["$schema"] == Draft7Validator.META_SCHEMA["$schema"]
    assert list(Draft7Validator(Draft7Validator.META_SCHEMA).iter_errors(schema)) == []


@pytest.mark.parametrize("text", list(shipped_files()))
def test_a_shipped_file_passes(validator, text):
    assert [error.message for error in validator.iter_errors(yaml.safe_load(text))] == []


@pytest.mark.parametrize("kind", EXAMPLES)
def test_the_examples_pass_in_both_spellings(credlane, validator, kind):
    cases = EXAMPLES[kind] + in_snake_case(EXAMPLES[kind])
    assert disagreements(credlane, validator, kind, cases) == ([], 0)


@pytest.mark.parametrize("kind", EXAMPLES)
def test_check_the_schema_and_the_examples_have_the_same_keys(credlane, schema, kind):
    used, places = keys_in_use(), list(mappings(kind))
    cases = [replaced(example, path, node | {UNKNOWN: 1}) for example, path, node in places]
    for (_, path, _), messages in zip(places, check(credlane, kind, cases), strict=True):
        assert offered(messages) == set(properties_at(schema, kind, path)), path
        assert offered(messages) == set(used[type_at(kind, path)]), path


@pytest.mark.parametrize("kind", EXAMPLES)
def test_check_and_the_schema_have_the_same_keywords(credlane, schema, kind):
    places = [
        (replaced(example, (*path, key), UNKNOWN), set(described["enum"]))
        for example, path, node in mappings(kind)
        for key, described in properties_at(schema, kind, path).items()
        if key in node and "enum" in described
    ]
    cases, keywords = zip(*places, strict=True)
    assert tuple(map(offered, check(credlane, kind, cases))) == keywords


@pytest.mark.parametrize("kind", EXAMPLES)
def test_each_key_has_a_description_and_a_default_that_passes(schema, validator, kind):
    for _, path, _ in mappings(kind):
        for key, described in properties_at(schema, kind, path).items():
            assert any(one.get("description", "").endswith(".") for one in alternatives(schema, described)), (
                key
            )
            if "default" in described:
                assert validator.evolve(schema=described).is_valid(described["default"]), key


@pytest.mark.parametrize("kind", EXAMPLES)
def test_check_and_the_schema_agree_on_mutations(credlane, schema, validator, kind):
    rekeyed = list(with_other_keys(schema, kind))
    cases = [*with_other_values(kind), *rekeyed]
    if kind != "files":
        # The rules between keys must hold in snake_case too.
        cases += in_snake_case(rekeyed)
    cases = distinct(cases)
    differing, refused = disagreements(credlane, validator, kind, cases)
    assert not differing, "\n".join(differing)
    assert 100 < refused < len(cases) - 100


def test_check_and_the_schema_agree_on_ways_to_write_a_value(credlane, validator):
    durations = [
        900,
        "900",
        "1h30m",
        "1h 30m",
        "2 days",
        "1.5h",
        "500ms",
        0,
        "0s",
        -1,
        1.5,
        "15M",
        "5x",
        10**8,
    ]
    values = {
        "ttl": durations,
        "scrub": [False, "yes", "No", "ON", "off", "TRUE", "y", 1],
        "methods": ["get", "M-SEARCH", "GET, POST"],
        "destination": [
            "*.example.com",
            "http://[::1]:80/",
            "example.com/v1",
            "a.*.com",
            "ftp://example.com",
        ],
        "rateLimit": [{"requests": count, "per": 60} for count in ["5", 0, "0", 1.5, 100_000, 100_001]],
    }
    rules = [RULE | {key: value} for key in values for value in values[key]]
    assert disagreements(credlane, validator, "rules", rules) == ([], 17)
    limits = [{"memory": size} for size in ["32Mi", "2 GiB", "31MiB", "64MB"]]
    limits += [{"approvalWait": wait} for wait in [0, "0", "0s", "0m"]]
    assert disagreements(credlane, validator, "files", [{"limits": one} for one in limits]) == ([], 3)


def test_check_and_the_schema_agree_on_rules_between_sections(credlane, validator):
    source = {"vault": {"path": "secret/a"}}
    needing_vault = [
        ("credentials", CREDENTIAL | {"valueFrom": source}),
        *(
            ("providers", PROVIDER | {"clientId": "a", key: source})
            for key in ["clientSecretFrom", "privateKeyFrom"]
        ),
    ]
    files = [
        {section: entries} | rest
        for section, entry in needing_vault
        for entries in [entry, [entry]]
        for rest in [{"org": "acme"}, {"vault": VAULT}]
    ]
    x509 = PROVIDER | {"clientAuth": "spiffe_x509"}
    files += [
        {"providers": entries, "identity": identity}
        for entries in [x509, [x509]]
        for identity in [None, {"workloadApi": "unix:///run/api.sock"}, {"jwtSvidFile": "svid"}]
    ]
    assert disagreements(credlane, validator, "files", files + in_snake_case(files)) == ([], 16)
