import os
import sys

from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

headers = {"Authorization": f"Bearer {os.environ['API_KEY']}"}
with connect(sys.argv[1], additional_headers=headers, subprotocols=["shout"], open_timeout=None) as socket:
    print(socket.subprotocol)
    socket.send("text")
    print(socket.recv())
    socket.send(b"x" * 200_000)
    print(socket.recv().count(b"X"))
    try:
        socket.recv()
    except ConnectionClosed as closed:
        print(closed.rcvd.code, closed.rcvd.reason)
