"""Real agents and MCP servers, unmodified, with the files in config/. They run where only loopback exists."""

import json
import secrets
import tempfile
from pathlib import Path

import pytest
import yaml

from harness.account import Account
from harness.asgi import SERVERS, serve_asgi
from harness.credlane import loopback_egress
from harness.offline import SUITE, offline
from harness.process import Background

ROOT = SUITE.parent.parent
KEYS = {"MODEL_KEY": f"sk-{secrets.token_hex(16)}", "GITHUB_KEY": f"ghp_{secrets.token_hex(16)}"}
LOGIN = f"login-{secrets.token_hex(8)}"
VENDORS = [
    "api.anthropic.com",
    "api.openai.com",
    "generativelanguage.googleapis.com",
    "api.github.com",
    "platform.claude.com",
]
MCP_HOST = "mcp.example.test"

# The file's name in config/, the program below node_modules, and its arguments.
AGENTS = {
    "claude-code": ("@anthropic-ai/claude-code-linux-*/claude", "-p hi --allowedTools Bash"),
    "codex": (
        ".bin/codex",
        "exec --skip-git-repo-check -s workspace-write -c sandbox_workspace_write.network_access=true hi",
    ),
    "gemini-cli": (".bin/gemini", "--skip-trust --yolo -p hi"),
    "opencode": ("opencode-linux-*64/bin/opencode", "run -m anthropic/claude-sonnet-4-5 hi"),
}
SIGN_INS = [
    ".claude/.credentials.json",
    ".codex/auth.json",
    ".gemini/oauth_creds.json",
    ".local/share/opencode/auth.json",
]
# Prints what its command draws on a terminal, without spaces and escapes, until its first argument is there.
ON_A_TERMINAL = r"""
import os, pty, re, sys, termios
child, terminal = pty.fork()
if not child:
    termios.tcsetwinsize(0, (40, 120))
    os.execvpe(sys.argv[2], sys.argv[2:], os.environ | {"TERM": "xterm-256color"})
drawn = plain = b""
try:
    while sys.argv[1].encode() not in plain:
        piece = os.read(terminal, 65536)
        if b"\x1b[6n" in piece:
            os.write(terminal, b"\x1b[1;1R")
        drawn += piece
        plain = re.sub(rb"\x1b\[[^a-zA-Z]*.|\s", b"", drawn)
finally:
    print(plain.decode(errors="replace"))
"""
either_way = pytest.mark.parametrize("flags", [[], ["--sandbox"]], ids=["run", "sandbox"])


@pytest.fixture
def account(request, binary, ca):
    with tempfile.TemporaryDirectory(prefix="agent-") as base:
        account = Account(Path(base), binary, is_root=getattr(request, "param", "user") == "root")
        del account.env["KEY"]
        # Codex makes no helpers for its own sandbox in a home that is below the temporary folder.
        account.env["TMPDIR"] = account.base / "tmp"
        account.env["TMPDIR"].mkdir()
        leaf, env = ca.issue(MCP_HOST, *VENDORS), KEYS | {"LOGIN": LOGIN}
        mcp = ["node", SERVERS / "whoami.js", leaf.cert, leaf.key]
        with (
            offline(account) as there,
            serve_asgi("vendors", leaf, account.base, env=env, prefix=there) as port,
            Background("mcp", there + mcp, account.base, env=env) as server,
        ):
            ports = dict.fromkeys(VENDORS, port) | {MCP_HOST: server.wait_for_line(r"listening on (\d+)")[1]}
            account.egress = loopback_egress(account.write("ca.pem", ca.cert.read_text()), ports)
            yield account


def program(account, agent: str) -> Path:
    found = next((SUITE / "agents/node_modules").glob(AGENTS[agent][0]))
    return account.base / "suite" / found.relative_to(SUITE)


def run(account, agent: str, flags, *command, rules=()) -> str:
    """Runs `command` with the agent's shipped file, its hosts led to the stand-ins."""
    config = yaml.safe_load((ROOT / f"config/{agent}.yaml").read_text())
    assert config["egress"]["unmatched"] == "deny"
    config["environment"]["credentialRouting"] += rules
    account.configure(config.pop("egress") | account.egress, **config)
    model, github = (credential["valueFrom"]["env"] for credential in config["credentials"])
    words = [account.binary, "run", "-c", "rules.yaml", "--audit-log", account.base / "audit", *flags, "--"]
    ran = account.execute(*words, *command, env={model: KEYS["MODEL_KEY"], github: KEYS["GITHUB_KEY"]})
    assert not any(key in ran.stdout + ran.stderr for key in KEYS.values())
    return ran.stdout


def served(account) -> set[str]:
    lines = account.audit()
    return {line["host"] for line in lines if line["decision"] == "injected" and line["status"] in (101, 200)}


@pytest.mark.large
@either_way
@pytest.mark.parametrize("agent", AGENTS)
def test_an_agent_finishes_a_turn_and_a_shell_call(account, agent, flags):
    for sign_in in SIGN_INS if flags else []:
        account.write(account.home / sign_in, "an earlier sign-in")
    output = run(account, agent, flags, program(account, agent), *AGENTS[agent][1].split())
    assert f"The user is {LOGIN}." in output
    assert len(served(account)) == 2


@pytest.mark.large
@pytest.mark.parametrize(
    ("agent", "screen"), [("claude-code", "Choosethetextstyle"), ("codex", "Astradefault")]
)
def test_an_agent_starts_on_a_terminal(account, agent, screen):
    account.write("../.codex/auth.json", "an earlier sign-in")
    command = ["python3", "-c", ON_A_TERMINAL, screen, program(account, agent)]
    assert screen in run(account, agent, ["--sandbox"], *command)


@pytest.mark.large
@pytest.mark.parametrize("account", ["root"], indirect=True)
def test_as_root_codex_runs_with_its_own_sandbox_off(account):
    arguments = ["exec", "--skip-git-repo-check", "-s", "danger-full-access", "hi"]
    assert f"The user is {LOGIN}." in run(
        account, "codex", ["--sandbox"], program(account, "codex"), *arguments
    )


@pytest.mark.large
def test_the_readmes_first_command(account):
    command = next(
        line for line in (ROOT / "README.md").read_text().splitlines() if line.startswith("credlane ")
    )
    assert command.endswith("-- claude")
    (account.binary.parent / "claude").symlink_to(program(account, "claude-code"))
    account.configure(account.egress)
    env = {
        "ANTHROPIC_API_KEY": KEYS["MODEL_KEY"],
        "GITHUB_TOKEN": KEYS["GITHUB_KEY"],
        "CREDLANE_CONFIG": "rules.yaml",
    }
    ran = account.execute("sh", "-c", f"{command} {AGENTS['claude-code'][1]}", env=env)
    assert f"The user is {LOGIN}." in ran.stdout


@pytest.mark.large
@either_way
@pytest.mark.parametrize("transport", ["http", "stdio"])
def test_an_agent_calls_an_mcp_server(account, transport, flags):
    servers = {
        "http": {"type": "http", "url": f"https://{MCP_HOST}/mcp"},
        "stdio": {"command": "node", "args": [str(account.base / "suite/servers/whoami.js")]},
    }
    # Otherwise it tells the model of an MCP tool only when that searches for one.
    account.env["ENABLE_TOOL_SEARCH"] = "false"
    claude = [program(account, "claude-code"), "-p", "hi", "--allowedTools", "mcp__interop__whoami"]
    claude += ["--mcp-config", json.dumps({"mcpServers": {"interop": servers[transport]}})]
    rules = [{"destination": MCP_HOST, "credentialRef": "github"}]
    assert f"The user is {LOGIN}." in run(account, "claude-code", flags, *claude, rules=rules)
    assert served(account) == {"api.anthropic.com", MCP_HOST if transport == "http" else "api.github.com"}


@either_way
def test_a_stdio_server_needs_the_variables_passed_only_outside_the_sandbox(account, flags):
    suite = account.base / "suite"
    client = ["node", suite / "clients/mcp_stdio.js", suite / "servers/whoami.js"]
    assert run(account, "codex", flags, *client, "--pass") == f"{LOGIN}\n"
    assert run(account, "codex", flags, *client) == (f"{LOGIN}\n" if flags else "fetch failed\n")


def test_the_stand_ins_refuse_any_other_key(account):
    curl = ["curl", "-s", "-o/dev/null", "-w%{http_code}", "--cacert", "ca.pem", "--http1.1"]
    for host, to in account.egress["connectTo"].items():
        curl += ["--connect-to", f"{host}:{to}"]
    curl += [
        f"-H{name}credlane-placeholder"
        for name in ["authorization: Bearer ", "x-api-key: ", "x-goog-api-key: "]
    ]
    upgrade = ["connection: upgrade", "upgrade: websocket", "sec-websocket-version: 13"]
    upgrade += ["sec-websocket-key: AAAAAAAAAAAAAAAAAAAAAA=="]
    for request, status in [
        (["https://api.github.com/user"], "401"),
        (["-d{}", "https://api.anthropic.com/v1/messages"], "401"),
        (["-d{}", "https://generativelanguage.googleapis.com/v1beta/models/m:generateContent"], "401"),
        (["-d{}", f"https://{MCP_HOST}/mcp"], "401"),
        ([*(f"-H{header}" for header in upgrade), "https://api.openai.com/v1/responses"], "403"),
    ]:
        assert account.execute(*curl, *request).stdout == status


@pytest.mark.large
@either_way
@pytest.mark.parametrize("runtime", ["@oven/bun-linux-*/bin/bun", "@deno/linux-*/deno"], ids=["bun", "deno"])
def test_fetch_in_another_runtime(account, runtime, flags):
    found = next((SUITE / "agents/node_modules").glob(runtime))
    script = 'console.log((await (await fetch("https://api.github.com/user")).json()).login)'
    command = [
        account.base / "suite" / found.relative_to(SUITE),
        "eval" if "deno" in runtime else "-e",
        script,
    ]
    assert run(account, "codex", flags, *command) == f"{LOGIN}\n"
