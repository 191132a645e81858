import os
import ssl
import sys
from urllib.request import Request, urlopen

context = ssl.create_default_context()
context.verify_flags |= ssl.VERIFY_X509_STRICT  # The default from Python 3.13 on.
request = Request(sys.argv[1], b"ping", {"Authorization": f"Bearer {os.environ['API_KEY']}"})
with urlopen(request, context=context) as reply:
    print(reply.read().decode())
