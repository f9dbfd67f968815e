"""A real gateway and its web server, on a rig that a thread keeps running."""

import re
import tempfile
import threading
from contextlib import ExitStack, closing, contextmanager
from functools import cache
from pathlib import Path

import httpx

from lowtide_aggregator.control.ratings import Charger
from lowtide_aggregator.frontends.web.credentials import Credentials
from lowtide_aggregator.frontends.web.links import DriverLink
from lowtide_aggregator.frontends.web.logins import Logins
from lowtide_aggregator.frontends.web.server import serving
from lowtide_aggregator.gateway.gateway import Gateway
from tests.support.brokers import WAIT_S, loopback_site, wait_until

PASSWORD = "low tide at dawn"
SITE_NAME = '<b>Dock</b> "7" </script>\\ {{ 1 }}'
SETTINGS = f"""
[site]
name = '{SITE_NAME}'
timezone = "Europe/Oslo"
POLICY
[limit]
kw = 60
phase_a = 100
[meter]
kind = "mqtt"
topic = "meter"
includes_chargers = false
"""
TARIFF = """
[tariff]
currency = "=<b>kr"
price = 0.3
[tariff.period.night]
hours = "22:00-06:00"
price = 0.1
[tariff.capacity]
price = 4
floor_kw = 20
"""
# No threshold reaches the base load, so a car waits until its driver says "charge now".
NEVER = 'policy = "paper"\nbeta = 10000\noffset = 0'


class Garage:
    """`world` is a Rig, made with `meter_includes_chargers=False`."""

    def __init__(self, path, world, names=("bay-1", "bay-2"), policy="", more=""):
        self.site = loopback_site(path, SETTINGS.replace("POLICY", policy) + more)
        self.credentials = Credentials(self.site)
        (self.site.path / "web.json").write_bytes(_stored_password())
        self.world = world
        world.base_w = 9000
        world.kill_aggregator()
        self.boards = {}
        for number, name in enumerate(names):
            charger = self.site.enrol(Charger(name, phases=(number % 3 + 1,))).charger
            self.boards[name] = world.add_board(charger, min_on_s=0, min_off_s=0)
        self._lock, self._stopping = threading.Lock(), threading.Event()

    def __enter__(self):
        with ExitStack() as exits:
            self.gateway = exits.enter_context(closing(Gateway(self.site)))
            self.world.start_aggregator(self.gateway)
            self.world.advance(2)
            thread = threading.Thread(target=self._run)
            thread.start()
            exits.callback(thread.join)
            exits.callback(self._stopping.set)
            self.server = exits.enter_context(ExitStack())
            self.address = self.server.enter_context(serving(self.gateway, port=0))
            self._exits = exits.pop_all()
        return self

    def __exit__(self, *_):
        self._exits.close()

    @contextmanager
    def held(self):
        """Time and control stand still, and the world may be changed."""
        with self._lock:
            yield self.world

    def plug(self, name, car):
        with self.held():
            return self.boards[name].plug(car)

    def await_state(self, name, state):
        wait_until(lambda: self.gateway.view.charger(name).state == state)

    def ticket(self):
        return Logins(self.credentials).begin()

    def link(self, name):
        return DriverLink.of(self.credentials, self.address, name).url

    def client(self, **options):
        options = {"base_url": self.address, "verify": _tls_context(), "timeout": WAIT_S} | options
        return self._exits.enter_context(httpx.Client(trust_env=False, **options))

    def operator(self):
        client = self.client()
        client.get("/login", params={"ticket": self.ticket()})
        return client

    def program(self, name="script", control=True):
        token = self.credentials.add_token(name, control)
        return self.client(headers={"Authorization": f"Bearer {token}"})

    def _run(self):
        while not self._stopping.wait(0.05):
            with self._lock:
                self.world.advance(3, step_s=3)


def submit(client, path, **fields):
    """Post a form as the operator's page would."""
    form_key = re.search(r'name="form_key" value="(\w+)"', client.get("/").text)[1]
    return client.post(path, data={"form_key": form_key, **fields})


@cache
def _stored_password():
    """Hashing is slow on purpose, so it is done once."""
    with tempfile.TemporaryDirectory() as folder:
        Credentials(loopback_site(Path(folder))).set_password(PASSWORD)
        return Path(folder, "web.json").read_bytes()


@cache
def _tls_context():
    return httpx.create_ssl_context()  # Loading the system's authorities takes a while.
