import os
import sys
from queue import Queue

import grpc

metadata = [("authorization", f"Bearer {os.environ['API_KEY']}")]
with grpc.secure_channel(sys.argv[1], grpc.ssl_channel_credentials()) as channel:
    shout = channel.stream_stream("/interop.Voice/Shout")

    # Each message waits for the last reply, so a proxy that buffers either way would hang.
    outbox = Queue()
    call = shout(iter(outbox.get, None), metadata=metadata)
    for word in [b"one", b"two"]:
        outbox.put(word)
        print(next(call).decode())
    outbox.put(None)
    print(list(call), call.code().name, dict(call.trailing_metadata())["voice"])

    # An error comes as headers alone, with no body and no trailers.
    failed = shout(iter([b""]), metadata=metadata)
    print(failed.code().name, failed.details())
