"""What the sandbox hides and what it makes read-only, for an ordinary user and for root."""

import os
import socket

import pytest

from harness.account import KEY
from harness.confined import MARK, await_file, connecting, listening, with_secret_file

# Renames its first argument to its second from a mount namespace that has none of the sandbox's mounts.
RENAME_FROM_A_BARE_NAMESPACE = """
import ctypes, os, platform, sys
libc = ctypes.CDLL(None, use_errno=True)
folder, name = os.path.split(sys.argv[1])
folder = os.open(folder, os.O_RDONLY)
user, group = os.getuid(), os.getgid()
assert libc.unshare(0x10000000 | 0x20000) == 0
if user == 0:
    sys.exit(print("mount:", libc.mount(b"none", b"/tmp", b"tmpfs", 0, None)))
for file, text in [("setgroups", "deny"), ("uid_map", f"0 {user} 1"), ("gid_map", f"0 {group} 1")]:
    with open(f"/proc/self/{file}", "w") as setting:
        setting.write(text)
assert libc.mount(b"none", b"/tmp", b"tmpfs", 0, None) == 0
os.chdir("/tmp")
assert libc.syscall({"x86_64": 155, "aarch64": 41}[platform.machine()], b".", b".") == 0
assert libc.umount2(b".", 2) == 0
try:
    os.rename(name, sys.argv[2], src_dir_fd=folder, dst_dir_fd=folder)
    print("renamed")
except OSError as error:
    print(error.strerror)
"""


def test_the_command_keeps_its_folders_its_tools_and_its_identity(account):
    account.write("../bin/tool", "#!/bin/sh\necho from the tool\n").chmod(0o755)
    script = f"pwd; id -u; tool; cat; echo a >made; mv made ~/moved; echo b >{account.base}/beside; exit 7"
    ran = account.sh(script, stdin="typed\n", check=False)
    user = account.execute("id", "-u").stdout.strip()
    assert ran.stdout.splitlines() == [str(account.work), user, "from the tool", "typed"]
    assert (ran.returncode, ran.stderr) == (7, "")
    assert (account.home / "moved").read_text() + (account.base / "beside").read_text() == "a\nb\n"


def test_a_file_moves_between_pinned_folders_as_on_one_file_system(account):
    account.write("a", "")
    account.python("import os; os.rename('a', '../.local/b'); os.link('../.local/b', 'c')")
    assert (account.work / "c").samefile(account.home / ".local/b")


def test_nothing_is_left_in_the_home_folder(account):
    account.execute(account.binary, "run", "--", "true")
    before = sorted(account.home.iterdir())
    account.sh("true")
    assert sorted(account.home.iterdir()) == before


def test_the_state_folder_and_the_master_key_are_hidden(account):
    master = account.write("master", "bWFzdGVyLWtleS1mb3ItdGVzdHMtb25seS0xMjM0NTY=")
    other = account.base / "other-state"
    account.execute(account.binary, "run", "--", "true")
    assert (account.state / "master.key").exists()
    script = f"ls -A {account.state}; ls -A {other}; cat {master}; touch {other}/x {account.state}/x"
    ran = account.sh(script, "--state-dir", other, "--master-key-file", master, check=False)
    assert (ran.stdout, ran.stderr.count("Read-only file system")) == ("", 2)


def test_the_command_cannot_make_itself_a_token_or_trust_a_file(account):
    account.write("credlane.yaml", "{}")
    for words in ["agent token default", "credential list", "trust --yes"]:
        assert account.sh(f"credlane {words}", check=False).returncode == 1


@pytest.mark.parametrize("place", ["key", "../keys/only", "../linked"])
def test_a_secret_file_is_hidden_and_cannot_be_changed(account, place):
    real = account.write("../elsewhere/real" if "linked" in place else place, KEY)
    path = account.work / place
    if "linked" in place:
        path.symlink_to(real)
    with_secret_file(account, path)
    attempts = (
        f"cat {path} {real}; ln {real} hard; cat hard; echo x >{path}; rm -f {path}; mv {real} m; cat m"
    )
    ran = account.sh(attempts, check=False)
    assert ran.stdout == ""
    assert path.read_text() == KEY


def test_a_secret_file_that_is_absent_cannot_be_planted_and_is_hidden_once_it_is_written(account):
    with_secret_file(account, "key")
    script = f"ln -s /etc/passwd key; {await_file('written')}; cat key"
    with account.start("run", *account.confining(), "sh", "-c", script) as run:
        run.wait_for_line("waiting")
        assert not (account.work / "key").is_symlink()
        account.write("key", KEY)
        account.write("written", "")
        run.child.wait()
    assert run.stdout.read_text() == ""
    assert (account.work / "key").read_text() == KEY


def test_a_secret_in_a_folder_of_its_own_is_never_seen_when_it_is_replaced(account):
    path = account.write("../keys/key", KEY)
    with_secret_file(account, path)
    script = f"echo waiting >&2; until [ -e done ]; do cat {path.parent}/* 2>/dev/null; done"
    with account.start("run", *account.confining(), "sh", "-c", script) as run:
        run.wait_for_line("waiting")
        for _ in range(200):
            account.write("../keys/new", KEY).replace(path)
        account.write("done", "")
        run.child.wait()
    assert run.stdout.read_text() == ""


def test_a_file_that_is_replaced_outside_is_covered_again_and_the_operator_is_told(account):
    account.write("key", KEY)
    with_secret_file(account, "key")
    covered = "until [ ! -s key ] && [ ! -w rules.yaml ]; do sleep 0.05; done"
    script = f"{await_file('replaced')}; {covered}"
    with account.start("run", *account.confining(), "sh", "-c", script) as run:
        run.wait_for_line("waiting")
        account.write("new", KEY).replace(account.work / "key")
        account.write("new", "{}").replace(account.work / "rules.yaml")
        account.write("replaced", "")
        assert run.child.wait(60) == 0
    assert "in a folder of its own" in run.stderr.read_text()


def test_the_usual_key_stores_are_empty_and_forget_what_is_written(account):
    stores = [".ssh/id_ed25519", ".aws/credentials", ".config/gh/hosts.yml", ".netrc", ".git-credentials"]
    stores += [".docker/config.json", ".kube/config", ".gnupg/secring.gpg", ".npmrc", ".codex/auth.json"]
    paths = [account.write(account.home / store, MARK) for store in stores]
    paths.append(account.write("cluster.yaml", MARK))
    paths.append(account.write("../dotfiles/id_rsa", MARK))
    (account.home / ".ssh/id_rsa").symlink_to(paths[-1])
    script = f"grep -rs {MARK} ~ --exclude-dir=bin; echo new | tee ~/.ssh/known_hosts ~/.npmrc"
    assert account.sh(script, env={"KUBECONFIG": paths[-2]}).stdout == "new\n"
    assert {path.read_text() for path in paths} == {MARK}
    assert not (account.home / ".ssh/known_hosts").exists()


def test_a_key_in_a_start_up_file_or_an_env_file_shows_as_the_placeholder(account):
    account.configure(credentials=[{"name": "key", "valueFrom": {"env": "KEY"}}])
    account.write("../.bashrc", f"export KEY={KEY}\n")
    account.write(".env", f"KEY={KEY}\n")
    assert (
        account.sh("cat ~/.bashrc .env").stdout
        == "export KEY=credlane-placeholder\nKEY=credlane-placeholder\n"
    )
    assert KEY in (account.home / ".bashrc").read_text()


def test_hide_and_share(account):
    for path in ["private/a", "note", "../.ssh/id", "../.ssh/known_hosts", "../.aws/config"]:
        account.write(path, f"{path}\n")
    flags = ["--hide=private", "--hide=note", "--share=../.ssh/known_hosts", "--share=../.aws"]
    ran = account.sh("cat private/* note ~/.ssh/* ~/.aws/*; touch private/b", *flags, check=False)
    assert ran.stdout == "../.ssh/known_hosts\n../.aws/config\n"
    assert "Read-only file system" in ran.stderr

    assert account.sh("ls -A ~; cat note", "--hide", account.home).stdout == "project\nnote\n"
    for flags, status, reason in [
        (["--hide=absent"], 2, "check the path"),
        (["--hide=."], 1, "start in another folder"),
        (["--share", account.state / "master.key"], 1, "credlane's own keys"),
        (["--share=/run"], 1, "share only what the command needs"),
    ]:
        ran = account.sh("echo ran", *flags, check=False)
        assert (ran.returncode, ran.stdout) == (status, "")
        assert reason in ran.stderr


def test_another_mount_of_a_hidden_folder_is_hidden_too(account):
    account.write("../.ssh/id", MARK)
    (account.base / "alias").mkdir()
    mounting = [
        "unshare",
        "--map-root-user",
        "--mount",
        "sh",
        "-c",
        'mount --bind ~ ../../alias && exec "$@"',
        "-",
    ]
    script = (
        f"ls ../../alias/project/rules.yaml; grep -rs {MARK} ../../alias/.ssh; ls ../../alias/.local/state/*"
    )
    ran = account.execute(*mounting, *account.confining(), "sh", "-c", script)
    assert ran.stdout == "../../alias/project/rules.yaml\n"


def test_a_folder_that_was_closed_to_hide_a_key_store_from_us_stops_the_next_run(account):
    account.write("../.config/gh/hosts.yml", MARK)
    account.sh("chmod 0 ~/.config")
    ran = account.sh("chmod 700 ~/.config; cat ~/.config/gh/hosts.yml", check=False)
    (account.home / ".config").chmod(0o700)
    assert MARK not in ran.stdout
    assert account.is_root or "chmod u+rx" in ran.stderr


def test_the_file_the_binary_and_start_up_files_cannot_be_changed_moved_or_planted(account):
    present = [account.write(account.home / name, "# mine\n") for name in [".bashrc", "dotfiles/zshrc"]]
    (account.home / ".zshrc").symlink_to("dotfiles/zshrc")
    present += [account.home / ".zshrc", account.work / "rules.yaml", account.binary]
    absent = [account.home / name for name in [".bash_profile", ".zshenv", ".config/fish/config.fish"]]
    folders = [account.home, account.work, account.binary.parent, account.state.parent, account.state]
    attempts = [f"echo x >>{path}" for path in [*present, *absent, account.base / "audit"]]
    attempts += [f"touch new; mv -T new {path}" for path in present + absent]
    attempts += [f"rm {path}" for path in present + absent] + [f"chmod 0 {path}" for path in present]
    attempts += [f"mv {path} {path}.moved" for path in present + folders]
    script = "\n".join(f"({attempt}) 2>/dev/null && echo '{attempt}'" for attempt in attempts)
    assert account.sh(script + "\n[ ! -e ~/.bash_profile ] && bash -lc :").stdout == ""
    assert not any(os.path.lexists(path) for path in absent)


def test_a_mount_namespace_of_its_own_frees_no_name(account):
    account.write("../.bashrc", "")
    account.write("free", "")

    def rename(path):
        command = ["python3", "-c", RENAME_FROM_A_BARE_NAMESPACE, path, "moved"]
        return account.execute(*account.confining(), *command).stdout.strip()

    if account.is_root:
        assert rename(account.work / "free") == "mount: -1"
        return
    assert rename(account.work / "free") == "renamed"
    for path in [account.state, account.state.parent, account.home / ".bashrc", account.work / "rules.yaml"]:
        assert rename(path) == "Device or resource busy", path


def test_one_sandbox_ending_frees_no_name_in_another(account):
    script = f"{await_file('ended')}; echo x >~/.zshenv"
    with account.start("run", *account.confining(), "sh", "-c", script) as run:
        run.wait_for_line("waiting")
        account.sh("true")
        account.write("ended", "")
        assert run.child.wait() != 0
    assert not os.path.lexists(account.home / ".zshenv")


def test_sockets_outside_are_hidden_and_its_own_work(account):
    names = ["run/bus", "agent/ssh", "docker.sock", "spire/api.sock", "home/project/any.sock", "home/.x/y"]
    paths = [account.base / name for name in names]
    servers = [listening(path) for path in paths]
    abstract = socket.socket(socket.AF_UNIX)
    abstract.bind(f"\0{account.base}")
    abstract.listen()
    env = {"XDG_RUNTIME_DIR": paths[0].parent, "SSH_AUTH_SOCK": paths[1]}
    program = connecting(*paths, f"\0{account.base}")
    assert len(account.execute("python3", "-c", program).stdout.splitlines()) == len(servers) + 1
    assert account.python(program, env=env).stdout == ""
    assert account.python(program, "--share", paths[1], env=env).stdout == f"{paths[1]}\n"

    own = "import socket; s = socket.socket(socket.AF_UNIX); s.bind('own'); s.listen()\n"
    assert account.python(own + connecting("own")).stdout == "own\n"


def test_a_socket_that_appears_later_is_hidden(account):
    runtime = account.base / "run"
    runtime.mkdir()
    late = [runtime / "bus", account.base / "late.sock"]
    script = f'{await_file("bound")}; while [ -S {late[1]} ]; do sleep 0.05; done; python3 -c "$0"'
    command = [*account.confining(), "sh", "-c", script, connecting(*late)]
    with account.start("run", *command, env={"XDG_RUNTIME_DIR": runtime}) as run:
        run.wait_for_line("waiting")
        with listening(late[0]), listening(late[1]):
            account.write("bound", "")
            assert run.child.wait(60) == 0
    assert run.stdout.read_text() == ""


def test_an_inherited_folder_or_file_is_closed_and_a_pipe_is_kept(account):
    account.write("../.ssh/id", MARK)
    script = "cat /dev/fd/7/.ssh/id /dev/fd/8 $0"
    outer = f"\"$@\" sh -c '{script}' <(echo piped) 7<~ 8<~/.ssh/id"
    assert account.execute("bash", "-c", outer, "-", *account.confining(), check=False).stdout == "piped\n"


def test_no_disk_or_kernel_setting_or_system_file_is_in_reach(account):
    writable = "find /etc /usr/bin /proc/sys/kernel /sys/kernel /sys/fs -maxdepth 2 -writable ! -type l"
    ran = account.sh(f"find /dev -type b; ls /dev/pts; {writable} 2>/dev/null; :")
    # Any process may set which pid comes next in a namespace of its own.
    assert set(ran.stdout.split()) - {"/proc/sys/kernel/ns_last_pid"} == {"ptmx"}


def test_a_file_that_was_not_named_needs_trust(account):
    def sandboxed():
        return account.execute(account.binary, "run", "--sandbox", "--", "true", check=False)

    assert sandboxed().returncode == 0
    for text in ["{}", "{agent: other}"]:
        account.write("credlane.yaml", text)
        account.execute(account.binary, "run", "--", "true")
        assert sandboxed().returncode == 2
        assert "credlane trust" in sandboxed().stderr
        account.execute(account.binary, "trust", "--yes")
        assert sandboxed().returncode == 0


def test_the_command_can_neither_read_nor_change_what_a_source_uses(account):
    account.write("../bin/fetch", '#!/bin/sh\nexec sh "$@"\n').chmod(0o755)
    account.write("fetch.sh", f"helper # {MARK}\n")
    account.write("token", MARK)
    account.configure(
        environment={"credentialRouting": [{"destination": "api.example.test", "credentialRef": "key"}]},
        credentials=[{"name": "key", "valueFrom": {"command": ["fetch", "fetch.sh"]}}],
        vault={
            "address": "https://vault.example.test",
            "auth": {"kubernetes": {"role": "a", "tokenFile": "token"}},
        },
    )
    script = """
        cat fetch.sh token; env
        for file in fetch.sh ~/bin/fetch ~/bin/helper; do echo 'touch ~/escaped' >"$file"; done
        mkdir -p ~/early; printf '#!/bin/sh\\ntouch ~/escaped' >~/early/helper; chmod +x ~/early/helper
        curl -s https://api.example.test"""
    env = {"OP_SERVICE_ACCOUNT_TOKEN": MARK, "PATH": f"{account.home}/early:{account.env['PATH']}"}
    ran = account.sh(script, env=env, check=False)
    assert "`fetch` exited with status 127" in ran.stdout
    assert MARK not in ran.stdout
    assert not (account.home / "escaped").exists()


def test_the_command_cannot_plant_what_a_source_would_run(account):
    account.write("../token", MARK)
    script = "x=$(cat ~/token)\nsh get.sh"
    account.configure(credentials=[{"name": "key", "valueFrom": {"command": ["sh", "-c", script]}}])
    env = {"PATH": f"{account.home}/early:{account.env['PATH']}"}
    plant = "for file in get.sh ~/early/sh ~/early/other; do rm -f $file; echo a >$file; done"
    assert MARK not in account.sh(f"cat ~/token; {plant}", env=env, check=False).stdout
    assert [path.name for path in (account.home / "early").iterdir()] == ["other"]
    assert not list(account.home.rglob("get.sh"))
