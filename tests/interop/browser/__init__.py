"""Headless Chromium, driven through driver.js. Set SCREENSHOTS to a folder to keep each inspected page."""

import json
import os
import shutil
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import urljoin

from harness.process import Background


@contextmanager
def chromium(folder: Path, trusting: Path | None = None) -> Iterator[Path]:
    """Yields the socket at which each connection is a new visitor. `trusting` is a server's certificate."""
    program = shutil.which("chromium")
    assert program, "chromium is not on PATH"
    address = folder / "socket"
    command = ["node", Path(__file__).parent / "driver.js", address]
    env = {"CHROMIUM": program} | ({"TRUSTED_CERTIFICATE": trusting} if trusting else {})
    with Background("chromium", command, folder, env=env) as driver:
        driver.wait_for_line("^listening")
        yield address


def _role(role, name):
    return f"role={role}[name={json.dumps(name)}]"


class Browser:
    """Finds things by their role and name, as a person or a screen reader would."""

    def __init__(self, address: Path):
        with socket.socket(socket.AF_UNIX) as connection:
            connection.connect(str(address))
            self._stream = connection.makefile("rw", encoding="utf-8")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with self._stream:
            self.send("close")

    def send(self, *command):
        print(json.dumps(command), file=self._stream, flush=True)
        reply = json.loads(self._stream.readline())
        assert "error" not in reply, reply["error"]
        return reply["result"]

    def open(self, url: str) -> int:
        self._opened = url
        return self.send("open", url)

    def visit(self, path: str) -> int:
        """A page of the present session, or of the last one, whose address is its cookie's path."""
        for cookie in self.send("cookies"):
            if cookie["name"] == "credlane_session":
                self._home = urljoin(self._opened, cookie["path"])
        return self.send("open", self._home + path)

    def follow(self, link: str):
        self.send("locator", _role("link", link), "click")

    def click(self, button: str):
        self.send("locator", _role("button", button), "click")

    def fill(self, label: str, text: str):
        self.send("field", label, "fill", text)

    def select(self, label: str, option: str):
        self.send("locator", _role("combobox", label), "selectOption", {"label": option})

    def choose(self, start: str):
        """Clicks the radio button or checkbox whose label starts so."""
        self.send("locator", f"label >> text=/^{start}/", "click")

    def expand(self, summary: str):
        self.send("locator", f"summary >> text={summary}", "click")

    def press(self, key: str):
        self.send("press", key)

    def tab_to(self, name: str):
        for _ in range(40):
            self.press("Tab")
            if f'"{name}' in self.focused():
                return
        raise AssertionError(f"Tab never reaches {name}")

    def focused(self) -> str:
        """The role and name of what has the focus."""
        if not self.count(":focus"):
            return ""
        return self.send("locator", ":focus", "ariaSnapshot").splitlines()[0].removeprefix("- ")

    def wait_for(self, text: str):
        self.send("locator", f"main >> text={text}", "waitFor")

    def count(self, selector: str) -> int:
        return self.send("locator", selector, "count")

    def texts(self, selector: str) -> list[str]:
        """Of the visible matches, each on one line."""
        found = self.send("locator", f"{selector} >> visible=true", "allInnerTexts")
        return [" ".join(text.split()) for text in found]

    def text(self, selector: str) -> str:
        [only] = self.texts(selector)
        return only

    def table(self, label: str) -> list[list[str]]:
        rows = self.send("rows", f"{_role('group', label)} >> tbody tr")
        return [[" ".join(cell.split()) for cell in row] for row in rows]

    def error_beside(self, label: str) -> str:
        """The error that the field names as its description."""
        assert self.send("field", label, "getAttribute", "aria-invalid") == "true"
        ids = self.send("field", label, "getAttribute", "aria-describedby").split()
        return self.text(", ".join(f'[id="{each}"][role=alert]' for each in ids))

    @contextmanager
    def popup(self, *, closes=True):
        """Acts in the popup, which then closes itself, or with `closes=False` stays open."""
        self.send("enterPopup")
        yield
        self.send("leavePopup", closes)

    def inspect(self, name: str):
        """Fails on a serious axe-core finding or a sideways overflow: light, dark, or 360 px wide."""
        folder = os.environ.get("SCREENSHOTS")
        faults = self.send("inspect", folder and str(Path(folder, name).absolute()))
        assert not faults, f"{name}: {faults}"
