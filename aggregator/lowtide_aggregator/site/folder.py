"""An open site folder: what it holds, and the links to its brokers."""

import hashlib
import logging
import ssl
from functools import cached_property
from pathlib import Path
from typing import Self

from lowtide_aggregator import files
from lowtide_aggregator.errors import InputError, LowtideError
from lowtide_aggregator.mqtt.access import Access
from lowtide_aggregator.mqtt.link import Link, OnMessage
from lowtide_aggregator.site import (
    certificates,
    fallbacks,
    machine,
    roster,
    rules,
    wifi,
    wiring,
)
from lowtide_aggregator.site.config import BrokerSettings, Config, load
from lowtide_aggregator.site.external import Traffic
from lowtide_aggregator.site.mosquitto import MosquittoFiles
from lowtide_aggregator.site.roster import Account, EnrolledBoard, StoredRoster

log = logging.getLogger("lowtide")


class Folder:
    """Settings are read once. Boards and accounts are always those on the disk."""

    def __init__(self, path: Path, config: Config) -> None:
        self.path = path
        self.config = config
        self.mosquitto = MosquittoFiles(path, config.parent)
        self.settings_path = path / "site.toml"
        self._roster_path = path / "roster.json"
        self._lockouts_path = path / "lockouts.json"
        self._cached: tuple[object, StoredRoster] | None = None

    @classmethod
    def open(cls, path: Path | str) -> Self:
        folder = cls.find(path)
        return cls(folder, load(folder / "site.toml"))

    @staticmethod
    def find(path: Path | str) -> Path:
        folder = Path(path).resolve()
        try:
            (folder / "site.toml").stat()
        except (FileNotFoundError, NotADirectoryError):
            raise InputError(
                f"{path} is not a site: give the folder that holds site.toml, "
                "or create one with `lowtide init`"
            ) from None
        except OSError:
            pass  # Reading it names the cause.
        return folder

    @cached_property
    def ca_pem(self) -> str:
        pem = files.read(self.path / "ca.pem")
        if not certificates.is_signed_by(pem, pem):
            raise files.damaged(self.path / "ca.pem", "not the certificate of an authority")
        return pem.decode("ascii", "ignore")

    @property
    def ca_der(self) -> bytes:
        return ssl.PEM_cert_to_DER_cert(self.ca_pem)

    @property
    def identity(self) -> str:
        """Eight hex digits from the authority which, unlike the name, lasts as long as the site."""
        return hashlib.sha256(self.ca_der).hexdigest()[:8]

    def broker_tls(self, context: ssl.SSLContext | None = None) -> ssl.SSLContext:
        """A `context` that is in use takes up the certificate that is on the disk now."""
        certificate, key = self.path / "gateway.pem", self.path / "gateway.key"
        if not certificates.is_signed_by(files.read(certificate), self.ca_pem.encode()):
            raise files.damaged(certificate, "not signed by ca.pem")
        context = context or ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        try:
            context.load_cert_chain(certificate, key, password="")
        except OSError:
            raise files.damaged(key, "not the key of gateway.pem") from None
        return context

    def wifi(self) -> wifi.Wifi | None:
        return wifi.load(self.path / "wifi.toml")

    def set_wifi(self, name: str, password: str) -> None:
        wifi.save(self.path / "wifi.toml", wifi.Wifi(name, password))

    def broker_host(self) -> str:
        """The address that boards are told to dial."""
        broker = self.config.broker
        bound = None if broker.bind in ("0.0.0.0", "::") else broker.bind
        host = broker.host or bound or machine.lan_address()
        if host is None:
            raise InputError(
                f"{self.settings_path} [broker]: host is missing: "
                "give this machine's address on the boards' network"
            )
        return host

    def broker_settings(self, bind: str | None, port: int | None) -> BrokerSettings:
        """The broker's settings, with those of the command line on top."""
        broker = self.config.broker
        return broker.but(bind=bind or broker.bind, port=broker.port if port is None else port)

    def gateway_access(self, use: str = "control") -> Access:
        """The gateway's credentials for one of `rules.GATEWAY_USES`."""
        return rules.gateway(use, self._secret)

    def link(
        self,
        use: str,
        on_message: OnMessage,
        *,
        bind: str | None = None,
        port: int | None = None,
        will: tuple[str, bytes | str] | None = None,
    ) -> Link:
        """The gateway's link to its broker, not yet started. Each `use` can be connected once."""
        broker, access = self.broker_settings(bind, port), self.gateway_access(use)
        return Link(
            broker.local_host,
            broker.port,
            access.username,
            on_message,
            username=access.username,
            password=access.password,
            ca_pem=self.ca_pem,
            will=will,
        )

    def link_for(
        self,
        traffic: Traffic,
        use: str,
        on_message: OnMessage,
        *,
        bind: str | None = None,
        port: int | None = None,
        will: tuple[str, bytes | str] | None = None,
    ) -> Link:
        """As `link`, but to whichever broker carries `traffic`."""
        external = self.config.external_broker
        if external and traffic in external.carries:
            # Every broker must take a client id of up to 23 letters and digits.
            return external.link(f"lowtide{self.identity}{use}", on_message, will)
        return self.link(use, on_message, bind=bind, port=port, will=will)

    def meter_link(
        self, on_message: OnMessage, *, bind: str | None = None, port: int | None = None
    ) -> Link:
        """A link to the broker that has the meters' topics, for use beside a running gateway."""
        return self.link_for("meters", "check", on_message, bind=bind, port=port)

    def access(self) -> dict[str, Access]:
        """Everyone who may connect now, by user name."""
        everyone = rules.everyone(self.config, self._roster(), self._secret)
        for name in self._locked_out():
            everyone.pop(name, None)
        return everyone

    def write_mosquitto(self, bind: str | None = None, port: int | None = None) -> Path:
        with files.locked(self.path):
            self.mosquitto.write(self.broker_settings(bind, port), self.access())
        return self.mosquitto.configuration

    def prepare_mosquitto(self, bind: str, port: int) -> Path:
        """Files to start Mosquitto on. A full disk or a damaged roster leaves the old ones."""
        try:
            return self.write_mosquitto(bind, port)
        except LowtideError as error:
            if not self.mosquitto.configuration.exists():
                raise
            log.warning("Mosquitto keeps its old files: %s", error)
            return self.mosquitto.configuration

    def revision(self) -> object:
        """A value that differs after any change to boards or accounts. It costs one `stat`."""
        return files.revision(self._roster_path)

    def broker_revision(self) -> object:
        """The same for all that a broker reads."""
        paths = (self._roster_path, self._lockouts_path, self.path / "gateway.pem")
        return [files.revision(path) for path in paths]

    def boards(self) -> list[EnrolledBoard]:
        """In the order of first enrolment. A revoked board still draws its fallback."""
        return list(self._roster().boards.values())

    def board(self, name: str) -> EnrolledBoard | None:
        return self._roster().boards.get(name)

    def accounts(self) -> list[Account]:
        return list(self._roster().accounts.values())

    def check_fallbacks(self) -> list[str]:
        """Refuse boards with no place or room under the limits, or return the sums that fit."""
        for board in self.boards():
            wiring.check_circuit(self.settings_path, self.config, board.name, board.charger.circuit)
        fallbacks.check_sites(self.settings_path, self.config, self.boards())
        sums = fallbacks.sums(self.config, self._roster().chargers)
        for each in sums:
            if not each.as_stated.fits:
                raise fallbacks.refusal(self.settings_path, each.as_stated)
        cap = fallbacks.under_cap(self.config, self._roster().chargers)
        return [str(each) for each in (*sums, cap) if each and each.fits]

    def fallback_warnings(self) -> list[str]:
        """Where only an assumed base peak or the cap does not fit, which must not stop a site."""
        sums = fallbacks.sums(self.config, self._roster().chargers)
        found = [fallbacks.warning(each) for each in sums if each.as_stated.fits and not each.fits]
        cap = fallbacks.under_cap(self.config, self._roster().chargers)
        return [*found, fallbacks.cap_warning(cap)] if cap and not cap.fits else found

    @cached_property
    def _secret(self) -> str:
        secret = files.read_json(self.path / "secrets.json").get("gateway")
        if not isinstance(secret, str) or not secret:
            raise files.damaged(self.path / "secrets.json", "the gateway's secret is missing")
        return secret

    def _locked_out(self) -> list[str]:
        """The file lasts only minutes, so one that is damaged locks nobody out."""
        try:
            return [
                name
                for name in files.read_json(self._lockouts_path)["names"]
                if roster.NAME.fullmatch(name)
            ]
        except (InputError, KeyError, TypeError):
            return []

    def _roster(self) -> StoredRoster:
        revision, cached = self.revision(), self._cached
        if cached is None or cached[0] != revision:
            cached = self._cached = (revision, roster.load(self._roster_path))
        return cached[1]
