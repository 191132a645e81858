"""A gRPC service of raw bytes that wants $REAL_KEY. Arguments: its certificate and its private key."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import grpc


def shout(messages, context):
    given = [value for name, value in context.invocation_metadata() if name == "authorization"]
    if given != [f"Bearer {os.environ['REAL_KEY']}"]:
        context.abort(grpc.StatusCode.UNAUTHENTICATED, "wrong key")
    for message in messages:
        if not message:
            context.abort(grpc.StatusCode.INVALID_ARGUMENT, "nothing to shout")
        yield message.upper()
    context.set_trailing_metadata([("voice", "hoarse")])


cert, key = (Path(name).read_bytes() for name in sys.argv[1:])
methods = {"Shout": grpc.stream_stream_rpc_method_handler(shout)}
server = grpc.server(ThreadPoolExecutor(2), [grpc.method_handlers_generic_handler("interop.Voice", methods)])
port = server.add_secure_port("127.0.0.1:0", grpc.ssl_server_credentials([(key, cert)]))
server.start()
print(f"listening on {port}", file=sys.stderr)
server.wait_for_termination()
