"""The SPIFFE Workload API on a Unix socket. Arguments: the socket, and a JSON file of the identity.

That file has `id`, and the paths `jwt_key`, `cert`, `key` and `ca`. Replacing it rotates the SVIDs.
"""

import json
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import grpc
import jwt
from cryptography import x509
from cryptography.hazmat.primitives.serialization import (
    Encoding,
    NoEncryption,
    PrivateFormat,
    load_pem_private_key,
)
from spiffe._proto import workload_pb2 as messages
from spiffe._proto import workload_pb2_grpc as stubs

socket, identity_file = map(Path, sys.argv[1:])


def identity_for(context):
    if ("workload.spiffe.io", "true") not in context.invocation_metadata():
        context.abort(grpc.StatusCode.INVALID_ARGUMENT, "the security header is missing")
    if not identity_file.exists():
        context.abort(grpc.StatusCode.PERMISSION_DENIED, "no identity issued")
    return json.loads(identity_file.read_text())


def private_key(path):
    return load_pem_private_key(Path(path).read_bytes(), None)


def certificate(path):
    return x509.load_pem_x509_certificate(Path(path).read_bytes()).public_bytes(Encoding.DER)


class WorkloadApi(stubs.SpiffeWorkloadAPIServicer):
    def FetchJWTSVID(self, request, context):
        identity, now = identity_for(context), int(time.time())
        claims = {"sub": identity["id"], "aud": list(request.audience), "iat": now, "exp": now + 300}
        key = Path(identity["jwt_key"])
        svid = jwt.encode(claims, private_key(key), "ES256", {"kid": key.stem})
        return messages.JWTSVIDResponse(svids=[messages.JWTSVID(spiffe_id=identity["id"], svid=svid)])

    def FetchX509SVID(self, _, context):
        """Stays open, as a SPIFFE agent's stream does, and sends each new SVID."""
        sent = None
        while context.is_active():
            if (identity := identity_for(context)) != sent:
                key = private_key(identity["key"])
                svid = messages.X509SVID(
                    spiffe_id=identity["id"],
                    x509_svid=certificate(identity["cert"]),
                    x509_svid_key=key.private_bytes(Encoding.DER, PrivateFormat.PKCS8, NoEncryption()),
                    bundle=certificate(identity["ca"]),
                )
                yield messages.X509SVIDResponse(svids=[svid])
                sent = identity
            time.sleep(0.05)


server = grpc.server(ThreadPoolExecutor(8))
stubs.add_SpiffeWorkloadAPIServicer_to_server(WorkloadApi(), server)
server.add_insecure_port(f"unix://{socket}")
server.start()
print("listening", file=sys.stderr)
server.wait_for_termination()
