"""A SPIFFE agent to start, stop and rotate: servers/workload_api.py, and the identity that it serves."""

import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from cryptography.hazmat.primitives.serialization import load_pem_private_key
from jwt.algorithms import ECAlgorithm

from .asgi import SERVERS
from .pki import Authority
from .process import Background

SPIFFE_ID = "spiffe://example.org/agent/scout"


class Workload:
    """`folder` needs a short path, since it holds the socket."""

    def __init__(self, folder: Path, ca: Authority):
        self._folder, self._ca = folder, ca
        self._socket, self._identity = folder / "api.sock", folder / "identity.json"
        self.address = f"unix://{self._socket}"
        self.bundle = folder / "bundle.json"

    def issue(self, spiffe_id=SPIFFE_ID):
        """New keys for both kinds of SVID. The bundle forgets the old JWT key at once."""
        leaf, jwt_key = self._ca.issue(spiffe_id), self._ca.issue("unused.test").key
        self.cert = leaf.cert
        public = load_pem_private_key(jwt_key.read_bytes(), None).public_key()
        key = ECAlgorithm.to_jwk(public, as_dict=True) | {"kid": jwt_key.stem, "use": "jwt-svid"}
        self.bundle.write_text(json.dumps({"keys": [key]}))
        paths = {"jwt_key": jwt_key, "cert": leaf.cert, "key": leaf.key, "ca": self._ca.cert}
        draft = self._identity.with_suffix(".new")
        draft.write_text(json.dumps({"id": spiffe_id, **paths}, default=str))
        draft.replace(self._identity)

    @contextmanager
    def serve(self) -> Iterator[None]:
        command = [sys.executable, SERVERS / "workload_api.py", self._socket, self._identity]
        with Background("workload", command, self._folder) as process:
            process.wait_for_line("^listening")
            yield
