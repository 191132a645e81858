"""A machine with a public address, made in a network namespace from which nothing can leave."""

import pytest

PUBLIC, SECOND, PUBLIC6, PRIVATE, OTHER = "11.0.0.1", "11.0.0.2", "2a00::1", "10.0.0.1", "11.0.1.1"
PORT = 8000
SETUP = f"""
    ip link set lo up
    ip link add own type veth peer name peer
    ip link set own up
    for address in {PUBLIC}/24 {SECOND}/24 {PRIVATE}/24; do ip address add $address dev own; done
    ip address add {PUBLIC6}/64 dev own nodad
    sysctl -qw net.ipv4.ip_nonlocal_bind=1 net.ipv6.ip_nonlocal_bind=1
    exec python3 -u -m http.server --bind :: {PORT} >&2
"""


@pytest.fixture
def machine(account):
    """Runs the account's commands there, beside a server that listens on every address."""
    prefix, account.prefix = account.prefix, ["unshare", "--net"]
    with account.start("machine", "sh", "-ec", SETUP) as server:
        server.wait_for_line("Serving HTTP")
        account.prefix = ["nsenter", f"--net=/proc/{server.child.pid}/ns/net", *prefix]
        yield account


def outcomes(machine, hosts, *, is_sandboxed=True, flags="--noproxy ''", env=None) -> list[str]:
    curl = f"curl -s {flags} --max-time 60 -o /dev/null -w '%{{http_code}}%header{{credlane-error}} '"
    script = "; ".join(f"{curl} http://{host}:{PORT}" for host in hosts)
    start = [word for word in machine.confining() if is_sandboxed or word != "--sandbox"]
    return machine.execute(*start, "sh", "-c", script, env=env).stdout.split()


def test_the_machines_own_addresses_are_closed_to_the_sandbox_as_loopback_is(machine):
    own = [PUBLIC, SECOND, f"[{PUBLIC6}]", f"[::ffff:{PUBLIC}]"]
    denied = "403address_denied"
    machine.configure({"unmatched": "allow"})
    assert outcomes(machine, [*own, OTHER]) == [denied] * 4 + ["502upstream_unreachable"]
    assert outcomes(machine, [PUBLIC], flags="--noproxy '*'") == [denied]
    assert outcomes(machine, [PUBLIC, PRIVATE], env={"NO_PROXY": f"{PUBLIC},{PRIVATE}"}) == [denied] * 2
    assert outcomes(machine, own, is_sandboxed=False) == ["200"] * 4

    named = [f"http://{host}:{PORT}" for host in [PUBLIC, PRIVATE]]
    machine.configure({"unmatched": "allow", "allow": named, "allowAddresses": [f"{PUBLIC6}/128"]})
    assert outcomes(machine, [PUBLIC, PRIVATE, f"[{PUBLIC6}]", SECOND]) == ["200"] * 3 + [denied]
