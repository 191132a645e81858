import os
import sys

import httpx

with httpx.Client(http2=True, headers={"Authorization": f"Bearer {os.environ['API_KEY']}"}) as client:
    reply = client.post(sys.argv[1], content="ping", timeout=None).raise_for_status()
assert reply.http_version == "HTTP/2"
print(reply.text)
