"""What the Dockerfile gives the image, for tests that run its program outside one."""

import re
from pathlib import Path

DOCKERFILE = (Path(__file__).parents[3] / "Dockerfile").read_text()
IMAGE_ENV = dict(re.findall(r"^(?:ENV)? +(\w+)=(\S+)", DOCKERFILE, re.MULTILINE))
ALLOCATOR_ENV = {name: value for name, value in IMAGE_ENV.items() if name.startswith("MIMALLOC_")}
