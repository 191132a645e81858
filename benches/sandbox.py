"""What `run --sandbox` adds: to a command's start, and to a request that is captured."""

import os
import random
import statistics
import subprocess
import time

from peers import HOST, KEY, Site, credlane
from trial import PROXY_CORE, RIG, Load, in_turns, own_site, upstream


def run(site: Site, *flags: str) -> list[str]:
    credlane(site)
    places = [f"--config={site.folder}/credlane.yaml", f"--state-dir={site.folder}/state"]
    return [
        "env",
        f"KEY={KEY}",
        os.environ["CREDLANE_BIN"],
        "run",
        "--log-level=error",
        *places,
        *flags,
        "--",
    ]


def starting(site: Site) -> None:
    times: dict[str, list[float]] = {"": [], "--sandbox": []}
    for _ in range(41):
        for flag in random.sample([*times], 2):
            command, began = [*run(site, *flag.split()), "true"], time.perf_counter()
            subprocess.run(command, check=True)
            times[flag].append((time.perf_counter() - began) * 1000)
    plain, confined = (statistics.median(each[1:]) for each in times.values())
    print(
        f"`run -- true`: {plain:.0f} ms, and {confined:.0f} with --sandbox, or {confined / plain:.2f} times"
    )


def capture(common: Site) -> None:
    ways = {
        "CONNECT": f'--address="${{HTTPS_PROXY#*//}}" --connect={HOST}:443',
        "captured": f"--address={HOST}:443",
    }
    loads = {}
    for name, way in ways.items():
        script = f'exec "$@" load reuse --pid=1 --ca="$SSL_CERT_FILE" --authorization=none {way}'
        loads[name] = Load(
            [*PROXY_CORE, *run(own_site(name, common), "--sandbox"), "sh", "-c", script, "sh", *RIG]
        )
    ratios = [
        each["captured"]["cpu_us"] / each["CONNECT"]["cpu_us"] for each in (in_turns(loads) for _ in range(5))
    ]
    print(f"CPU a captured request, over one by CONNECT: {statistics.median(ratios):.2f}")


if __name__ == "__main__":
    with upstream() as common:
        starting(own_site("start", common))
        capture(common)
