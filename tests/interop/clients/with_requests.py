import os
import sys

import requests

reply = requests.post(sys.argv[1], data="ping", headers={"Authorization": f"Bearer {os.environ['API_KEY']}"})
reply.raise_for_status()
print(reply.text)
