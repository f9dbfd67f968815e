"""One installed lowtide, used only as an operator can use it. Its layout may be any release's."""

import json
import re
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import httpx

PASSWORD = "correct horse"


class Installed:
    def __init__(self, site, programs=Path(sys.executable).parent):
        self.site, self._lowtide = site, programs / "lowtide"

    def run(self, command, *arguments, typed=""):
        """What the command printed. Its first argument is the site."""
        words = [self._lowtide, command, self.site, *arguments]
        done = subprocess.run(words, input=typed, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def create(self):
        """A site on loopback, with a password and slots short enough to wait for."""
        self.run("init", "--host", "127.0.0.1", "--limit-kw", "11", "--timezone", "Europe/Oslo")
        text = (self.site / "site.toml").read_text()
        for key, value in (("slot_s", 4), ("bind", '"127.0.0.1"'), ("enabled", "true")):
            text = re.sub(rf"(?m)^{key} = .*", f"{key} = {value}", text)
        for default, port in zip((8883, 8080), _free_ports(), strict=True):
            text = text.replace(f"port = {default}", f"port = {port}")
        (self.site / "site.toml").write_text(text)
        self.run("web", "password", typed=PASSWORD + "\n")

    def status(self):
        return json.loads(self.run("status", "--json"))

    @property
    def log(self):
        return (self.site.parent / "serve.log").read_text()

    @contextmanager
    def serving(self, token):
        """A client for the pages and the API, once they answer."""
        address = re.search(r"http://\S+", self.run("web"))[0]
        with open(self.site.parent / "serve.log", "w") as log:
            process = subprocess.Popen([self._lowtide, "serve", self.site], stderr=log)
        try:
            wait_for(lambda: "serving" in self.log or process.poll() is not None)
            assert process.poll() is None, self.log
            headers = {"Authorization": f"Bearer {token}"}
            with httpx.Client(base_url=address, headers=headers, timeout=60) as client:
                yield client
        finally:
            process.terminate()
            process.wait(30)


def wait_for(condition):
    deadline_s = time.monotonic() + 90
    while not condition():
        assert time.monotonic() < deadline_s, "the condition never held"
        time.sleep(0.1)


def _free_ports():
    with socket.create_server(("127.0.0.1", 0)) as one, socket.socket() as other:
        other.bind(("127.0.0.1", 0))
        return one.getsockname()[1], other.getsockname()[1]
