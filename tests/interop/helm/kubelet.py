"""Runs rendered pods as processes, with their arguments, variables, users, mounts and start-up probes.

Each pod has a network of its own, with only loopback. This machine's /usr stands in for the images.
"""

import ctypes
import json
import os
import re
import select
import shutil
import socket
import threading
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from socketserver import BaseRequestHandler, ThreadingTCPServer

import httpx

from chart import ROOT, Release
from harness.image import DOCKERFILE, IMAGE_ENV
from harness.process import PATIENCE_SECONDS, Background, execute

CLONE_NEWNET = 0x40000000
LIBC = ctypes.CDLL(None, use_errno=True)
# By repository, each image's entry point and variables.
FIREWALL_ENTRY, CREDLANE_ENTRY = map(json.loads, re.findall(r"^ENTRYPOINT (.*)", DOCKERFILE, re.MULTILINE))
IMAGES = {
    "credlane": (CREDLANE_ENTRY, IMAGE_ENV),
    "credlane-firewall": (FIREWALL_ENTRY, {}),
    "your-agent": ([], {}),
}


def _succeed(result: int):
    if result != 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


class Network:
    """Inside `entered`, new sockets, threads and processes belong to this network, and they stay there."""

    def __init__(self, stack: ExitStack):
        self._outside = stack.enter_context(Path("/proc/thread-self/ns/net").open())  # noqa: SIM115
        _succeed(LIBC.unshare(CLONE_NEWNET))
        try:
            self._inside = stack.enter_context(Path("/proc/thread-self/ns/net").open())  # noqa: SIM115
            execute(["ip", "link", "set", "lo", "up"], Path("/"))
        finally:
            _succeed(LIBC.setns(self._outside.fileno(), CLONE_NEWNET))

    @contextmanager
    def entered(self):
        _succeed(LIBC.setns(self._inside.fileno(), CLONE_NEWNET))
        try:
            yield
        finally:
            _succeed(LIBC.setns(self._outside.fileno(), CLONE_NEWNET))

    def get(self, port: int, path: str) -> httpx.Response:
        with self.entered():
            url = f"http://127.0.0.1:{port}{path}"
            return httpx.get(url, trust_env=False, verify=False, timeout=PATIENCE_SECONDS)


class Cluster(ExitStack):
    """`system_ca` is the only root that the images trust."""

    def __init__(self, folder: Path, binary: Path, system_ca: Path):
        super().__init__()
        self._folder, self._binary, self._system_ca = folder, binary, system_ca
        # By name and key, the Secrets and ConfigMaps that an operator makes by hand.
        self.secrets: dict[str, dict[str, str]] = {}
        self.config_maps: dict[str, dict[str, str]] = {}
        self.csi: dict[str, Path] = {}
        self.hosts = ["localhost"]

    def expose(self, release: Release, name: str, source: Network, target: Network):
        """Makes a Service's name and port lead from one network to its pod in another."""
        service = release.one("Service", name)
        [port] = service["spec"]["ports"]
        inner = _port(release.pod(name)["spec"]["containers"][0], port["targetPort"])
        self.hosts.append("{name}.{namespace}.svc".format(**service["metadata"]))

        class Relay(BaseRequestHandler):
            def handle(self):
                with suppress(OSError), socket.create_connection(("127.0.0.1", inner)) as far:
                    other = {self.request: far, far: self.request}
                    while data := (ready := select.select(list(other), [], [])[0][0]).recv(65536):
                        other[ready].sendall(data)

        with source.entered():
            server = self.enter_context(ThreadingTCPServer(("127.0.0.1", port["port"]), Relay))
        server.daemon_threads = True
        with target.entered():
            threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        self.callback(server.shutdown)

    def start(self, release: Release, name: str, network: Network) -> "Pod":
        self.config_maps |= {each["metadata"]["name"]: each["data"] for each in release.every("ConfigMap")}
        spec, folder = release.pod(name)["spec"], self._folder / name
        folder.mkdir()
        (folder / "hosts").write_text(f"127.0.0.1 {' '.join(self.hosts)}\n")
        group = spec["securityContext"].get("fsGroup", 0)
        volumes = {each["name"]: self._volume(each, folder / each["name"], group) for each in spec["volumes"]}
        pod = Pod(network, folder)
        for container in spec.get("initContainers", []) + spec["containers"]:
            entry, image_env = IMAGES[container["image"].partition(":")[0]]
            prefix = self._confine(container, volumes, folder, group)
            env = (
                {"PATH": "/usr/local/bin:/usr/sbin:/usr/bin", "HOME": "/"} | image_env | self._env(container)
            )
            pod.containers[container["name"]] = prefix, env
            command = [*container.get("command", entry), *container.get("args", [])]
            if container not in spec["containers"] and "restartPolicy" not in container:
                pod.execute(container["name"], *command)
                continue
            with network.entered():
                process = self.enter_context(Background(container["name"], prefix + command, folder, env=env))
            pod.processes[container["name"]] = process
            for probe in ["startupProbe", "readinessProbe", "livenessProbe"]:
                if probe in container:
                    _await(process, network, container, container[probe]["httpGet"])
        return pod

    def _env(self, container: dict) -> dict:
        env = {}
        for entry in container.get("env", []):
            if "value" in entry:
                # As the kubelet does: $$ is $, and $(NAME) is an earlier variable.
                env[entry["name"]] = re.sub(
                    r"\$\$|\$\((\w+)\)", lambda it: env.get(it[1], it[0]) if it[1] else "$", entry["value"]
                )
            elif (source := entry["valueFrom"]["secretKeyRef"])["name"] in self.secrets or not source.get(
                "optional"
            ):
                env[entry["name"]] = self.secrets[source["name"]][source["key"]]
        return env

    def _volume(self, volume: dict, path: Path, group: int) -> Path:
        if "csi" in volume:
            return self.csi[volume["csi"]["driver"]]
        path.mkdir()
        path.chmod(0o777 if "emptyDir" in volume else 0o755)
        files, mode = {}, 0o644
        if secret := volume.get("secret"):
            files, mode = self.secrets[secret["secretName"]], secret.get("defaultMode", mode)
        for source in volume.get("projected", {}).get("sources", [volume]):
            if (named := source.get("configMap")) and (
                named["name"] in self.config_maps or not named.get("optional")
            ):
                files |= self.config_maps[named["name"]]
        for name, text in files.items():
            (path / name).write_text(text)
            (path / name).chmod(mode)
            os.chown(path / name, 0, group)
        return path

    def _confine(self, container: dict, volumes: dict, folder: Path, group: int) -> list:
        words = [shutil.which("bwrap"), "--cap-add", "ALL", "--ro-bind", "/usr", "/usr"]
        words += ["--dev", "/dev", "--proc", "/proc", "--chdir", "/", "--tmpfs", "/usr/local/bin"]
        for name in ["bin", "lib", "lib64"]:
            words += ["--symlink", f"usr/{name}", f"/{name}"]
        binds = [
            ("--ro-bind", self._binary, CREDLANE_ENTRY[0]),
            ("--ro-bind", folder / "hosts", "/etc/hosts"),
            ("--ro-bind", self._system_ca, "/etc/ssl/certs/ca-certificates.crt"),
        ]
        if container["image"].startswith("credlane-firewall:"):
            binds.append(("--ro-bind", ROOT / "deploy/egress.nft", FIREWALL_ENTRY[-1]))
        for mount in container.get("volumeMounts", []):
            binds.append(
                (
                    "--ro-bind" if mount.get("readOnly") else "--bind",
                    volumes[mount["name"]],
                    mount["mountPath"],
                )
            )
        for kind, source, target in binds:
            words += ["--dir", Path(target).parent, kind, source, target]
        context = container["securityContext"]
        if context.get("readOnlyRootFilesystem"):
            words += ["--remount-ro", "/"]
        kept = "".join(f",+{name.lower()}" for name in context["capabilities"].get("add", []))
        words += ["setpriv", "--no-new-privs", "--inh-caps=-all", f"--bounding-set=-all{kept}"]
        words += [f"--reuid={context['runAsUser']}", f"--regid={context.get('runAsGroup', 0)}"]
        return [*words, f"--groups={group}" if group else "--clear-groups"]


class Pod:
    def __init__(self, network: Network, folder: Path):
        self.network, self._folder = network, folder
        self.containers: dict[str, tuple[list, dict]] = {}
        self.processes: dict[str, Background] = {}

    def execute(self, container: str, *command, **options):
        """As `kubectl exec` does, with the options of `execute`."""
        prefix, env = self.containers[container]
        with self.network.entered():
            return execute([*prefix, *command], self._folder, env=env, **options)


def _port(container: dict, name: str) -> int:
    return next(port["containerPort"] for port in container["ports"] if port["name"] == name)


def _await(process: Background, network: Network, container: dict, probe: dict):
    def passes():
        with suppress(httpx.TransportError):
            return network.get(_port(container, probe["port"]), probe["path"]).is_success
        return False

    process.wait_until(passes)
