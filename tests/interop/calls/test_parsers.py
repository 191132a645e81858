"""Whatever credlane lets through is the same call to Node's, Python's and Go's JSON parsers."""

import base64
import json
import random
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

from harness.api import through_proxy
from harness.process import execute

HERE = Path(__file__).parent
BODIES = 4000
POLICY = {"allow": ["get", {"name": "put", "when": {"/space": ["drafts"]}}]}


class Recording(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_POST(self):
        self.server.bodies.append(self.rfile.read(int(self.headers["content-length"])))
        self.wfile.write(b"HTTP/1.1 204 No Content\r\n\r\n")


@pytest.fixture
def recorder():
    with ThreadingHTTPServer(("127.0.0.1", 0), Recording) as server:
        server.bodies = []
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


class Writer:
    """Writes calls in ways that parsers are known to read differently."""

    def __init__(self, seed):
        self.random = random.Random(seed)

    def sometimes(self, usual, *odd):
        return self.random.choice(odd) if self.random.random() < 0.07 else usual

    def string(self, text):
        escaped = "".join(f"\\u{ord(letter):04x}" for letter in text)
        folded = text.replace("s", "\u017f").replace("k", "\u212a")
        endings = [text + ending for ending in ["\\u0000", "\0", " ", "\\ud800", "\u200b"]]
        odd = [escaped, escaped, folded, text.upper(), text.title(), text.replace("/", "\\/"), *endings]
        return f'"{self.sometimes(text, *odd)}"'

    def members(self, **writers):
        pairs = [(key, write) for key, write in writers.items() for _ in range(self.sometimes(1, 0, 2, 2))]
        self.random.shuffle(pairs)
        separator = self.sometimes(",", " ,\n", "\t,\r", ",,", ",/**/")
        return "{" + separator.join(f"{self.string(key)}:{write()}" for key, write in pairs) + "}"

    def one_of(self, *texts):
        def write():
            string = self.string(self.random.choice(texts))
            return self.sometimes(string, f"[{string}]", "null", "1", "NaN", "1e999")

        return write

    def message(self):
        def arguments():
            written = self.members(space=self.one_of("drafts", "drafts", "live"))
            return self.sometimes(written, json.dumps(written), f"[{written}]")

        def params():
            return self.members(name=self.one_of("get", "put", "put", "drop"), arguments=arguments)

        return self.members(
            id=lambda: 1, method=self.one_of("tools/call", "tools/call", "ping"), params=params
        )

    def body(self):
        one, other = self.message(), self.message()
        text = self.sometimes(
            one, f"[{one},{other}]", f"[{one},{other}]", one + other, f"[[{one}]]", f" {one}\n"
        )
        return text.encode(self.sometimes("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32"))


def python_reads(body):
    parsed = json.loads(body)
    messages = parsed if isinstance(parsed, list) else [parsed]
    calls = [message["params"] for message in messages if message.get("method") == "tools/call"]
    return [[call["name"], (call.get("arguments") or {}).get("space")] for call in calls]


def names(calls):
    return ", ".join(dict.fromkeys(name for name, _ in calls)) or None


def test_what_gets_through_is_read_alike(credlane, recorder, tmp_path):
    url = f"http://127.0.0.1:{recorder.server_port}"
    rule = {"destination": url, "credentialRef": "key", "mcp": POLICY}
    credentials = [{"name": "key", "valueFrom": {"env": "KEY"}}]
    credlane.configure({"environment": {"credentialRouting": [rule]}, "credentials": credentials})
    writer = Writer(seed=1)
    with credlane.serve(env={"KEY": "made-up-key"}) as serving, through_proxy(credlane, serving) as agent:
        replies = [agent.post(f"{url}/{number}", content=writer.body()) for number in range(BODIES)]
    lines = [json.loads(line) for line in serving.process.stdout.read_text().splitlines()]
    audited = {line["path"]: line.get("call") for line in lines}
    ours = [audited[reply.url.path] for reply in replies if reply.status_code == 204]
    assert BODIES // 10 < len(ours) == len(recorder.bodies) < BODIES // 2

    execute(["go", "build", "-o", "read_calls", HERE / "read_calls.go"], tmp_path, env={"CGO_ENABLED": 0})
    encoded = "\n".join(base64.b64encode(body).decode() for body in recorder.bodies)
    node, go = (
        [json.loads(line) for line in execute(command, tmp_path, stdin=encoded).stdout.splitlines()]
        for command in [["node", HERE / "read_calls.js"], [tmp_path / "read_calls"]]
    )
    for body, named, *others in zip(recorder.bodies, ours, node, go, strict=True):
        for calls in [python_reads(body), *others]:
            assert names(calls) == named, body
            assert all(name == "get" or (name, space) == ("put", "drafts") for name, space in calls), body
