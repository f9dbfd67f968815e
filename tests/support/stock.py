"""A Mosquitto as a household already runs it: a password, persistence, and nothing of lowtide's."""

import getpass
import subprocess

from lowtide_aggregator.broker.mosquitto import Mosquitto, find_mosquitto
from lowtide_aggregator.broker.process import spare_port
from tests.support.brokers import MANAGED, RawClient, loopback_site

PASSWORD = "kitchen table"


class Stock(Mosquitto):
    def __init__(self, folder, more=""):
        super().__init__(None, "127.0.0.1", spare_port())
        passwords = folder / "stock.passwords"
        subprocess.run(["mosquitto_passwd", "-c", "-b", passwords, "house", PASSWORD], check=True)
        self._configuration = folder / "stock.conf"
        self._configuration.write_text(
            f"user {getpass.getuser()}\npassword_file {passwords}\n"
            f"persistence true\npersistence_location {folder}/\n"
            f"listener {self.port} 127.0.0.1\n{more}"
        )

    def client(self, name):
        return RawClient(self.port, "house", PASSWORD, client_id=name)

    def site(self, path, settings="[limit]\nkw = 100\n", keys="", password=PASSWORD):
        """A new site that is a client here."""
        table = (
            f'[external_broker]\nhost = "127.0.0.1"\nport = {self.port}\n'
            f'username = "house"\npassword = "{password}"\n{keys}'
        )
        return loopback_site(path, MANAGED + settings + table)

    def _launch(self):
        self._run(find_mosquitto(), self._configuration)
