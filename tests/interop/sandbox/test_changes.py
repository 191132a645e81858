"""Nothing that one command leaves, or that is changed outside, makes a sandbox hide less."""

import os

import pytest

from harness.account import KEY
from harness.confined import MARK, await_file, connecting, listening, with_secret_file


def until_covered(account, script: str, change, *flags) -> str:
    """Calls `change` while the command runs. That then waits for `script` to hold."""
    waiting = f"{await_file('changed')}; until {script}; do sleep 0.05; done"
    with account.start("run", *account.confining(*flags), "sh", "-c", waiting) as run:
        run.wait_for_line("waiting")
        change()
        account.write("changed", "")
        assert run.child.wait(60) == 0
    return run.stderr.read_text()


@pytest.mark.parametrize("variable", ["PATH", "TMPDIR"])
def test_a_folder_that_is_turned_into_a_link_brings_nothing_back(account, variable):
    session = account.write(account.base / "run/containers/auth.json", MARK).parent
    env = {"XDG_RUNTIME_DIR": session.parent}
    env[variable] = f"{account.home}/tools" + (f":{account.env['PATH']}" if variable == "PATH" else "")
    account.sh(f"ln -s {session} ~/tools", env=env)
    assert account.sh(f"cat {session}/* ~/tools/*", env=env, check=False).stdout == ""

    env[variable] = env[variable].replace(f"{account.home}/tools", str(session))
    assert account.sh(f"cat {session}/*", env=env).stdout == MARK


def test_a_shared_path_cannot_be_aimed_at_a_key_store(account):
    account.write("../.ssh/id", MARK)
    path = account.base / "agent/socket"
    aiming = f"rm -r {path.parent} || mv {path.parent} ~/moved; mkdir {path.parent}; ln -s ~/.ssh {path}"
    with listening(path):
        for flags in [["--share", path], []]:
            account.sh(aiming, *flags, check=False)
            assert path.is_socket()
    path.unlink()
    account.sh(aiming)
    ran = account.sh("cat ~/.ssh/id", "--share", path, check=False)
    assert (ran.returncode, ran.stdout) == (1, "")
    assert "which a command could have made" in ran.stderr


def test_a_key_store_that_is_a_link_can_be_shared(account):
    (account.home / ".aws").symlink_to(account.write("../dotfiles/aws/config", "mine").parent)
    assert account.sh("cat ~/.aws/config", "--share", account.home / ".aws").stdout == "mine"


@pytest.mark.parametrize(
    "target", ["/run", "/", "/proc", "/dev", "/dev/null", "/usr", "/usr/bin", "/usr/bin/ls"]
)
def test_a_planted_key_store_changes_nothing_of_the_systems(account, target):
    account.sh(f"ln -s {target} ~/.oci")
    assert account.sh("echo /run/*; head -c1 /dev/zero | wc -c").stdout == "/run/credlane /run/lock\n1\n"


def test_a_planted_env_file_does_not_show_a_hidden_one(account):
    account.configure(credentials=[{"name": "key", "valueFrom": {"env": "KEY"}}])
    account.write("private/env", f"{KEY} {MARK}")
    flags = ["--hide", account.home, "--hide=private"]
    account.sh("ln -s private/env .env", *flags)
    assert account.sh("cat .env private/*", *flags, check=False).stdout == ""


def test_the_usual_state_folder_is_hidden_when_a_variable_names_another(account):
    account.execute(account.binary, "run", "--", "true")
    assert account.sh(f"ls {account.state}", env={"XDG_STATE_HOME": account.base / "xdg"}).stdout == ""


@pytest.mark.parametrize("mode", ["u-r", "u-w"])
def test_a_home_that_was_closed_frees_no_start_up_file(account, mode):
    account.sh("true")
    account.execute("chmod", mode, account.home)
    ran = account.sh("chmod u+rw ~; echo x >~/.bash_profile", check=False)
    account.home.chmod(0o755)
    assert not (account.home / ".bash_profile").exists()
    assert account.is_root or "chmod u+rwx" in ran.stderr


def test_the_last_sandbox_removes_what_the_first_reserved(account):
    with_secret_file(account, "absent/key")
    with account.start("first", *account.confining(), "sh", "-c", await_file("one")) as first:
        first.wait_for_line("waiting")
        with account.start("last", *account.confining(), "sh", "-c", await_file("two")) as last:
            last.wait_for_line("waiting")
            for run, name in [(first, "one"), (last, "two")]:
                assert (account.work / "absent/key").exists()
                account.write(name, "")
                run.child.wait()
    assert not (account.work / "absent").exists()
    assert not (account.home / ".config").exists()


def test_folders_of_start_up_files_and_of_keys_are_followed_through_their_links(account):
    account.configure(credentials=[{"name": "key", "valueFrom": {"env": "KEY"}}])
    account.write("../.config/fish/conf.d/key.fish", KEY)
    account.write("../.gnupg/pubring", "")
    script, keys = account.write("../dot/a.fish", ""), account.write("../dot/keys/one", MARK).parent
    (account.home / ".config/fish/conf.d/a.fish").symlink_to(script)
    (account.home / ".gnupg/private-keys-v1.d").symlink_to(keys)
    (account.home / ".zshrc").symlink_to("/dev/null")
    attempts = f"cat ~/.config/fish/conf.d/* {keys}/*; echo x >>{script}; rm ~/.zshrc"
    assert account.sh(attempts, check=False).stdout == "credlane-placeholder"
    assert (script.read_text(), (account.home / ".zshrc").is_symlink()) == ("", True)

    shared = account.home / ".config/fish/conf.d"
    account.sh(f"ls {shared} && ! touch {shared}/new", "--hide", account.home, "--share", shared)


def test_a_kubernetes_volume_is_hidden_whole(account):
    volume = account.write("../volume/..1/token", KEY).parent.parent
    account.write("../volume/..1/other", MARK)
    (volume / "..data").symlink_to("..1")
    for name in ["token", "other"]:
        (volume / name).symlink_to(f"..data/{name}")
    with_secret_file(account, volume / "token")
    assert account.sh(f"ls -A {volume}").stdout == ""


def test_a_link_or_a_placeholder_that_is_replaced_outside_is_covered_again(account):
    (account.work / "key").symlink_to(account.write("key.1", KEY))
    (account.home / ".bashrc").symlink_to(account.write("../bashrc.1", ""))
    with_secret_file(account, "key")

    def change():
        for link, target in [(account.work / "key", "key.2"), (account.home / ".bashrc", "bashrc.2")]:
            account.write(link.parent / target, KEY)
            (link.parent / "new").symlink_to(target)
            (link.parent / "new").replace(link)
        account.write("new", "").replace(account.home / ".zshrc")
        account.own_everything()

    covered = "[ ! -s key ] && [ ! -w ~/.bashrc ] && [ ! -w ~/.zshrc ] && sleep 0.5 && ! rm -f ~/.bashrc"
    assert "was replaced while the command ran" in until_covered(account, covered, change)


def test_a_socket_that_is_bound_under_another_name_first_is_hidden_and_its_own_is_not(account):
    final = account.base / "late/control"
    final.parent.mkdir()
    servers = []

    def change():
        servers.append(listening(final.with_suffix(".tmp")))
        os.link(final.with_suffix(".tmp"), final)
        final.with_suffix(".tmp").unlink()

    own = f"import os, socket, time\ns = socket.socket(socket.AF_UNIX); s.bind('{final}.own'); s.listen()\n"
    account.write("own.py", own + "time.sleep(0.5)\n" + connecting(f"{final}.own"))
    until_covered(account, f'[ ! -S {final} ] && [ -n "$(python3 own.py)" ]', change)


def test_a_socket_in_another_network_is_hidden(account):
    path = account.base / "db/socket"
    path.parent.mkdir()
    server = f"import socket; s = socket.socket(socket.AF_UNIX); s.bind('{path}'); s.listen(); s.accept()"
    with account.start("db", "unshare", "--map-current-user", "--net", "python3", "-c", server) as db:
        db.wait_until(path.exists)
        assert account.python(connecting(path)).stdout == ""


@pytest.mark.parametrize("target", [".ssh", "keys/key", "project/rules.yaml"])
def test_a_planted_key_store_vouches_for_no_link(account, target):
    account.write("../.ssh/id", MARK)
    with_secret_file(account, account.write("../keys/key", KEY))
    account.sh(f"ln -s {target} ~/data; ln -s data ~/.op")
    ran = account.sh("echo ran", "--share", account.home / "data", check=False)
    assert (ran.returncode, ran.stdout) == (1, "")


def test_a_planted_key_store_makes_no_shared_file_writable(account):
    script = account.write("../.bashrc", "mine")
    account.sh("ln -s .bashrc ~/.op")
    ran = account.sh(
        "cat ~/.bashrc; echo x >>~/.bashrc", "--hide", account.home, "--share", script, check=False
    )
    assert ran.stdout == script.read_text() == "mine"


def test_a_large_start_up_folder_with_links_out_of_the_home_is_covered_whole(account):
    account.configure(credentials=[{"name": "key", "valueFrom": {"env": "KEY"}}])
    for number in range(300):
        account.write(f"../.config/fish/completions/{number}.fish", "")
    linked = account.write(account.base / "dot/conf.d/key.fish", KEY).parent
    script = account.write(account.base / "elsewhere/a.fish", "")
    (linked / "a.fish").symlink_to(script)
    (account.home / ".config/fish/conf.d").symlink_to(linked)
    ran = account.sh(f"cat ~/.config/fish/conf.d/*; echo x >>{script}; touch {linked}/new", check=False)
    assert (ran.stdout, ran.stderr.count("Read-only")) == ("credlane-placeholder", 2)


def test_a_replaced_secret_is_covered_again_under_another_mount(account):
    with_secret_file(account, account.write("key", KEY))
    (account.base / "alias").mkdir()
    mounting = 'mount --bind ~ ../../alias && exec "$@"'
    account.prefix += ["unshare", "--map-root-user", "--mount", "sh", "-c", mounting, "-"]

    def change():
        account.write("new", KEY).replace(account.work / "key")

    until_covered(account, "[ ! -s ../../alias/project/key ]", change)


def test_a_stale_socket_can_be_removed(account):
    listening(account.work / "app.sock").close()
    account.sh("rm app.sock")
