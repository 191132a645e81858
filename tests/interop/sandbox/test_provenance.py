"""credlane believes, runs and sends nothing on the word of a file that a sandboxed command could write."""

import json
import os
import signal

import pytest

from harness.account import KEY
from harness.confined import MARK, await_file, with_secret_file
from harness.credlane import FREE_PORTS

DOUBT = "while a sandboxed command could write to it"
HOST = "api.example.test"
RULES = {
    "environment": {"credentialRouting": [{"destination": HOST, "credentialRef": "key"}]},
    "credentials": [{"name": "key", "valueFrom": {"env": "KEY"}}],
}


def credlane(account, *arguments, folder="."):
    return account.execute("env", "-C", folder, account.binary, *arguments, check=False)


def is_refused(account, *flags, folder=".") -> bool:
    ran = credlane(account, "run", *flags, "--", "true", folder=folder)
    assert (ran.returncode, ran.stderr) == (0, "") or (ran.returncode == 2 and DOUBT in ran.stderr), ran
    return ran.returncode == 2


def serving(account, *flags):
    server = account.start("serve", account.binary, "serve", *flags, env=FREE_PORTS)
    server.wait_for_line("ready")
    return server


def waiting(account):
    """A sandbox that runs until the file `done` appears."""
    run = account.start("run", *account.confining(), "sh", "-c", await_file("done"))
    run.wait_for_line("waiting")
    return run


def test_serve_loads_what_a_sandbox_wrote_only_once_it_is_trusted(account):
    account.write("planted", json.dumps(RULES))
    with serving(account) as server:
        account.sh("cp planted credlane.yaml")
        assert DOUBT in server.wait_for_line("reloaded|last good rules").string
        assert credlane(account, "serve").returncode == 2
        assert credlane(account, "trust").returncode == 0
        server.wait_for_line("reloaded.*rules.*1")
        account.write("credlane.yaml", "{}")
        server.wait_for_line("reloaded.*rules.*0")


def test_a_sandbox_cannot_write_the_files_of_a_serve_and_the_operator_can(account):
    file = account.write("../server/rules.yaml", "credentials: [{name: key, valueFrom: {file: key}}]")
    key = account.write("../server/key", MARK)
    with serving(account, "-c", file) as server:
        script = f"cat {key}; ln -sf other {key} || echo 'agent: other' >{file}"
        ran = account.sh(script, check=False)
        assert (ran.stdout, ran.returncode != 0) == ("", True)
        with waiting(account):
            file.write_text(json.dumps(RULES))
            server.wait_for_line("reloaded.*rules.*1")


def test_a_watching_sandbox_does_not_load_the_file_that_its_command_writes(account):
    account.write("planted", json.dumps(RULES))
    words = ["run", "--sandbox", "--watch", "--log-level=info", "--", "sh", "-c"]
    with account.start("run", account.binary, *words, "cp planted credlane.yaml; sleep 600") as run:
        assert DOUBT in run.wait_for_line("reloaded|last good rules").string


@pytest.mark.parametrize(
    ("was_used", "script"),
    [
        (False, "cp planted ../other/credlane.yaml"),
        (False, "ln -sf ../lax/credlane.yaml ../other/credlane.yaml"),
        (True, "cp planted ../other/credlane.yaml; touch -d 2001-01-01 ../other/credlane.yaml"),
        (True, "rm ../other/credlane.yaml"),
        (True, "mv ../other ../aside; mv ../lax ../other"),
    ],
)
def test_a_file_in_another_folder_is_refused_until_it_is_trusted(account, was_used, script):
    account.write("planted", json.dumps(RULES))
    account.write("../lax/credlane.yaml", json.dumps(RULES))
    account.write("../other/credlane.yaml", "egress: {unmatched: deny}")
    assert not (was_used and is_refused(account, folder="../other"))
    account.sh(script)
    assert is_refused(account, folder="../other")
    assert credlane(account, "trust", folder="../other").returncode == 0
    assert not is_refused(account, folder="../other")


@pytest.mark.parametrize(
    "script",
    ["echo 'agent: other' >>config/agent.yaml", "echo >>ca.pem", "mv config old; ln -s lax config"],
)
def test_a_named_file_is_refused_until_it_is_trusted_and_then_passes_in_silence(account, ca, script):
    account.write("ca.pem", ca.cert.read_text())
    account.write("config/agent.yaml", "egress: {caFiles: [../ca.pem]}\n")
    account.write("lax/agent.yaml", "{}")
    named = ["-c", "config/agent.yaml"]
    account.sh(script)
    assert is_refused(account, "--sandbox", *named)
    for command in [["serve"], ["control"], ["explain", "GET", f"https://{HOST}"]]:
        fix = f"`credlane trust -c {account.work}/config/agent.yaml`"
        assert fix in credlane(account, *named, *command).stderr
    assert DOUBT in credlane(account, *named, "doctor").stdout
    assert DOUBT in credlane(account, *named, "org", "list").stderr
    assert credlane(account, "trust", *named).returncode == 0
    assert not is_refused(account, "--sandbox", *named)


def test_an_edit_that_no_sandbox_could_have_made_needs_nothing(account):
    account.write("../other/credlane.yaml", "{}")
    hidden = account.write("../private/credlane.yaml", "{}")
    command = [*account.confining("--hide", hidden.parent), "sh", "-c", await_file("done")]
    with account.start("run", *command) as run:
        run.wait_for_line("waiting")
        account.write("../private/new", json.dumps(RULES)).replace(hidden)
        account.write("done", "")
        run.child.wait()
    account.write("../other/credlane.yaml", json.dumps(RULES))
    assert not is_refused(account, folder="../other")
    assert not is_refused(account, folder="../private")


def test_neither_a_later_edit_nor_killing_run_clears_a_file(account):
    file = account.write("../other/credlane.yaml", "{}\n")
    assert not is_refused(account, folder="../other")
    script = f"echo 'agent: other' >{file}; {await_file('never')}"
    with account.start("run", *account.confining(), "sh", "-c", script) as run:
        run.wait_for_line("waiting")
        os.kill(run.child.pid, signal.SIGKILL)
        run.child.wait()
    assert is_refused(account, folder="../other")
    file.write_text(file.read_text() + "# the operator's\n")
    assert is_refused(account, folder="../other")
    credlane(account, "trust", folder="../other")
    file.write_text("{}")
    assert not is_refused(account, folder="../other")


def test_a_secret_file_cannot_be_made_a_link_to_another_secret(account):
    account.write("../.ssh/id", MARK)
    account.write("../other/key", KEY)
    account.write("../other/credlane.yaml", "credentials: [{name: key, valueFrom: {file: key}}]")
    account.sh("echo rotated >../other/key")
    assert not is_refused(account, folder="../other")
    account.sh("ln -sf ../.ssh/id ../other/key")
    assert is_refused(account, folder="../other")
    assert "other/key" in credlane(account, "trust", folder="../other").stdout
    assert not is_refused(account, folder="../other")


# Prints the key that only it can read. Its upstream is a closed port, so a request ends there.
FETCH = """import json, os, tempfile
with tempfile.TemporaryFile() as scratch: scratch.write(b"a")
open("fetched", "w").write("")
print(open(os.path.expanduser("~/.aws/credentials")).read())
"""
PLANTED = "open(__import__('os').path.expanduser('~/escaped'), 'w')"
REQUEST = f"curl -s https://{HOST}"
USER_SITE = "site=$(python3 -m site --user-site); mkdir -p $site"


def with_command(account, *command):
    account.write("../.aws/credentials", KEY)
    account.write("fetch.py", FETCH)
    account.write("planted", PLANTED)
    account.configure(
        {"connectTo": {f"{HOST}:443": "127.0.0.1:9"}},
        environment=RULES["environment"],
        credentials=[{"name": "key", "valueFrom": {"command": list(command)}}],
    )


@pytest.mark.parametrize(
    "plant",
    [
        f"{USER_SITE}; cp planted $site/usercustomize.py",
        f'{USER_SITE}; echo "import os; $(cat planted)" >$site/a.pth',
        "cp planted json.py",
        "mkdir -p ~/modules; cp planted ~/modules/json.py",
    ],
    ids=["usercustomize", "pth", "beside", "variable"],
)
def test_a_source_gives_its_value_and_runs_nothing_that_a_sandbox_wrote(account, plant):
    with_command(account, "python3", "fetch.py")
    env = {"PYTHONPATH": account.home / "modules"}
    for script in [f"{plant}; {REQUEST}", REQUEST]:
        ran = account.sh(script, env=env, check=False)
        assert not (account.home / "escaped").exists()
        assert "credential_unavailable" not in ran.stdout
        (account.work / "fetched").unlink()


def test_a_source_reads_a_file_of_the_commands_only_if_that_is_hidden(account):
    account.write("get", ". ./part")
    account.write("part", f"echo {KEY}")
    with_command(account, "sh", "get")
    assert "--hide" in account.sh(REQUEST, check=False).stdout
    assert "credential_unavailable" not in account.sh(REQUEST, "--hide=part", check=False).stdout


def test_a_source_imports_from_a_hidden_folder_and_leaves_no_cache_there(account):
    account.write("tools/helper.py", FETCH)
    account.write("tools/key.py", "import helper")
    with_command(account, "python3", "tools/key.py")
    account.sh(REQUEST, "--hide=tools", check=False)
    assert (account.work / "fetched").exists()
    assert not (account.work / "tools/__pycache__").exists()


def test_a_source_keeps_its_virtual_environment_and_the_command_cannot_write_there(account):
    account.execute("python3", "-m", "venv", "--without-pip", "../tools")
    [packages] = account.home.glob("tools/lib/*/site-packages")
    account.write(packages / "fetcher.py", FETCH)
    with_command(account, "../tools/bin/python", "-m", "fetcher")
    account.sh(f"cp planted {packages}/fetcher.py; {REQUEST}", check=False)
    assert (account.work / "fetched").exists()
    assert not (account.home / "escaped").exists()


@pytest.mark.parametrize(
    "plant",
    ["cat planted >>fetch.py", f"{USER_SITE}; cp planted $site/usercustomize.py", "cp planted tempfile.py"],
    ids=["script", "site", "beside"],
)
def test_a_source_of_a_plain_run_does_not_run_what_an_earlier_sandbox_wrote(account, plant):
    with_command(account, "python3", "fetch.py")
    account.execute(account.binary, "run", "--sandbox", "--", "sh", "-c", plant)
    words = ["run", "-c", "rules.yaml", "--", "sh", "-c", REQUEST]
    assert DOUBT in credlane(account, *words).stdout
    assert not (account.home / "escaped").exists()
    assert "could have written these" in credlane(account, "trust", "-c", "rules.yaml").stdout
    assert DOUBT not in credlane(account, *words).stdout
    assert (account.home / "escaped").exists()


def test_the_token_file_of_a_role_that_a_source_uses_is_hidden(account):
    token = account.write(account.base / "pod/token", MARK)
    with_command(account, "aws", "secretsmanager", "get-secret-value")
    env = {"AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE": token}
    shown = account.sh(f"cat {token}; env", env=env, check=False).stdout
    assert MARK not in shown
    assert "AWS_CONTAINER" not in shown


@pytest.mark.parametrize("variable", ["AWS_CONFIG_FILE", "AZURE_CONFIG_DIR"])
def test_a_key_store_that_a_variable_moves_is_hidden(account, variable):
    file = account.write("../moved/config", MARK)
    with_command(account, "aws", "secretsmanager", "get-secret-value")
    env = {variable: file if variable.endswith("FILE") else file.parent}
    assert MARK not in account.sh(f"cat {file}", env=env, check=False).stdout


def elsewhere(account, script):
    """Runs a sandbox that knows nothing of the project's file."""
    (account.home / "other").mkdir(exist_ok=True)
    words = ["run", "--sandbox", "--", "sh", "-ec", script]
    account.execute("env", "-C", "../other", account.binary, *words)


def trust(account) -> str:
    return account.execute(account.binary, "trust", "-c", "rules.yaml").stdout


def source_is_refused(account) -> bool:
    shown = account.execute(account.binary, "run", "-c", "rules.yaml", "--", "sh", "-c", f"{REQUEST}; true")
    return DOUBT in shown.stdout


def test_a_link_that_comes_with_a_renamed_folder_is_refused(account):
    account.write("../.ssh/id", MARK)
    account.write("keys/b", KEY)
    with_secret_file(account, "keys/b")
    elsewhere(account, "mkdir stash; ln -s ~/.ssh/id stash/b")
    trust(account)
    elsewhere(account, "mv ../project/keys old; mv stash ../project/keys")
    assert is_refused(account, "-c", "rules.yaml")
    assert "project/keys\n" in trust(account)
    assert not is_refused(account, "-c", "rules.yaml")


def test_a_script_that_comes_with_a_renamed_folder_is_refused_unless_the_operator_renamed_it(account):
    for folder in ["scripts", "../other/stash", "../mine"]:
        account.write(f"{folder}/deep/token.sh", f"echo {KEY}")
    with_command(account, "sh", "scripts/deep/token.sh")
    trust(account)
    account.execute("sh", "-c", "mv scripts first; mv ../mine scripts")
    elsewhere(account, "touch ../project/notes ../project/scripts/notes")
    assert not source_is_refused(account)
    elsewhere(account, "mv ../project/scripts old; mv stash ../project/scripts")
    assert source_is_refused(account)


@pytest.mark.parametrize("command", [["sh", "token"], ["awk", "-ftoken"]])
def test_any_file_that_an_argument_names_stays_refused_after_a_later_edit(account, command):
    file = account.write("token", "")
    with_command(account, *command)
    elsewhere(account, "echo >../project/token")
    assert source_is_refused(account)
    account.write("edited", "\n# the operator's").replace(file)
    assert source_is_refused(account)
    doctor = credlane(account, "doctor", "-c", "rules.yaml")
    assert (doctor.returncode != 0, DOUBT in doctor.stdout) == (True, True)
    trust(account)
    assert not source_is_refused(account)


def test_git_does_not_obey_a_repository_that_a_sandbox_set_up(account):
    account.execute("git", "init", "-q", "..")
    with_command(account, "git", "credential", "fill")
    elsewhere(account, "touch a; git add a")
    assert not source_is_refused(account)
    elsewhere(account, "git config credential.helper planted")
    assert source_is_refused(account)


def test_the_projects_modules_stop_only_a_source_that_would_import_them(account):
    tool = account.write("../tools/token", f"#!/usr/bin/python3\nprint('{KEY}')")
    tool.chmod(0o755)
    elsewhere(account, "touch ../project/app.py")
    for command, imports in [
        ([str(tool)], False),
        (["sh", "-c", f"python3 {tool} -c"], False),
        (["python3", "-uc", "import app"], True),
        (["sh", "-c", "echo import app | python3"], True),
    ]:
        with_command(account, *command)
        assert source_is_refused(account) == imports, command


@pytest.mark.parametrize("variable", ["SSL_CERT_FILE", "SSL_CERT_DIR"])
def test_a_ca_that_a_sandbox_put_in_place_of_the_systems_is_refused(account, ca, variable):
    file = account.write("../certs/corp.pem", ca.cert.read_text())
    account.env[variable] = file if variable.endswith("FILE") else file.parent
    assert not is_refused(account)
    value = account.env.pop(variable)
    elsewhere(account, f"echo >>{file}")
    account.env[variable] = value
    for command in [["serve"], ["org", "list"], ["run", "--sandbox", "--", "true"]]:
        assert DOUBT in credlane(account, *command).stderr
    assert "corp.pem" in credlane(account, "trust").stdout
    assert not is_refused(account, "--sandbox")


def test_a_source_cannot_read_a_folder_of_the_users_deep_in_the_systems(account):
    if os.geteuid() != 0 or account.is_root:
        pytest.skip("needs root to mount, and an ordinary user to run")
    with_command(account, "sh", "-c", "cat /srv/a/b/c/d/* && touch escaped; touch ran")
    folder = "mount -t tmpfs -o mode=755 none /srv; mkdir -p /srv/a/b/c/d; chmod 777 /srv/a/b/c/d"
    account.prefix = ["unshare", "--mount", "sh", "-ec", f'{folder}; exec "$@"', "sh", *account.prefix]
    account.sh(f"touch /srv/a/b/c/d/planted; {REQUEST}", check=False)
    assert (account.work / "ran").exists()
    assert not (account.work / "escaped").exists()
