"""A Python index and an npm registry with one package each. Checksums make the clients verify each byte."""

import base64
import hashlib
import io
import json
import tarfile
import zipfile

from starlette.responses import HTMLResponse, JSONResponse, Response
from starlette.routing import Route

WHEEL_NAME = "greeter-1.0-py3-none-any.whl"
MANIFEST = {"name": "@acme/greeter", "version": "1.0.0"}


def build_wheel():
    files = {
        "greeter.py": "print('hello from the wheel')\n",
        "greeter-1.0.dist-info/METADATA": "Metadata-Version: 2.1\nName: greeter\nVersion: 1.0\n",
        "greeter-1.0.dist-info/WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
        "greeter-1.0.dist-info/RECORD": "",
    }
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return buffer.getvalue()


def build_tarball():
    files = {"package.json": json.dumps(MANIFEST), "index.js": "console.log('hello from the tarball');\n"}
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w:gz") as archive:
        for name, text in files.items():
            entry = tarfile.TarInfo(f"package/{name}")
            entry.size = len(text)
            archive.addfile(entry, io.BytesIO(text.encode()))
    return buffer.getvalue()


WHEEL, TARBALL = build_wheel(), build_tarball()


def project_page(_):
    link = f"/pypi/{WHEEL_NAME}#sha256={hashlib.sha256(WHEEL).hexdigest()}"
    return HTMLResponse(f'<!DOCTYPE html><a href="{link}">{WHEEL_NAME}</a>')


def packument(request):
    # npm escapes the slash of a scoped name, and a proxy has to leave that alone.
    if request.scope["raw_path"] != b"/npm/@acme%2fgreeter":
        return Response(status_code=404)
    dist = {
        "tarball": f"https://{request.url.netloc}/npm/@acme/greeter/-/greeter-1.0.0.tgz",
        "integrity": "sha512-" + base64.b64encode(hashlib.sha512(TARBALL).digest()).decode(),
    }
    versions = {"1.0.0": MANIFEST | {"dist": dist}}
    return JSONResponse({"name": MANIFEST["name"], "dist-tags": {"latest": "1.0.0"}, "versions": versions})


PYPI = [Route("/simple/greeter/", project_page), Route(f"/{WHEEL_NAME}", lambda _: Response(WHEEL))]
NPM = [
    Route("/@acme/greeter", packument),
    Route("/@acme/greeter/-/greeter-1.0.0.tgz", lambda _: Response(TARBALL)),
]
