"""An open site folder."""

import difflib
import json
import ssl
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import cached_property
from pathlib import Path
from typing import Any, Self, TypeVar

from lowtide_aggregator.control.ratings import Charger
from lowtide_aggregator.errors import InputError
from lowtide_aggregator.mqtt.access import Access
from lowtide_aggregator.mqtt.link import Link
from lowtide_aggregator.site import (
    certificates,
    fallbacks,
    files,
    grids,
    machine,
    roster,
    rules,
    wifi,
    wiring,
)
from lowtide_aggregator.site.config import BrokerSettings, Config, load
from lowtide_aggregator.site.mosquitto import MosquittoFiles
from lowtide_aggregator.site.roster import Account, EnrolledBoard, StoredRoster

BROWSER_DAYS = 397  # The longest life that every browser accepts.

Entry = TypeVar("Entry")


class Site:
    """Settings are read once. Boards and accounts are always those on the disk."""

    def __init__(self, path: Path, config: Config) -> None:
        self.path = path
        self.config = config
        self.mosquitto = MosquittoFiles(path, config.parent)
        self.settings_path = path / "site.toml"
        self._roster_path = path / "roster.json"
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

    def broker_tls(self) -> ssl.SSLContext:
        certificate, key = self.path / "gateway.pem", self.path / "gateway.key"
        if not certificates.is_signed_by(files.read(certificate), self.ca_pem.encode()):
            raise files.damaged(certificate, "not signed by ca.pem")
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        try:
            context.load_cert_chain(certificate, key, password="")
        except OSError:
            raise files.damaged(key, "not the key of gateway.pem") from None
        return context

    def issue_web_certificate(self, names: Sequence[str] = ()) -> tuple[Path, Path]:
        """The files of a new certificate and key for browsers, for `names` and this machine."""
        for name in names:
            if not machine.is_host(name):
                raise InputError(f"{name!r} cannot be in a certificate: give a host or an address")
        start = datetime.now(UTC) - timedelta(days=1)
        valid = (start, start + timedelta(days=BROWSER_DAYS))
        try:
            authority = certificates.Pair(self.ca_pem, files.read(self.path / "ca.key").decode())
            pair = certificates.issue(authority, [*names, *machine.host_names()], valid)
        except (ValueError, TypeError):
            raise files.damaged(self.path / "ca.key", "not a key") from None
        paths = (self.path / "web.pem", self.path / "web.key")
        with files.locked(self.path):
            for path, text in zip(paths, pair, strict=True):
                files.write(path, text)
        return paths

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
        on_message: Callable[[str, bytes, bool], object],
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

    def meter_link(
        self,
        on_message: Callable[[str, bytes, bool], object],
        use: str = "check",
        *,
        bind: str | None = None,
        port: int | None = None,
    ) -> Link:
        """A link to the broker that has the meters' topics, not yet started or subscribed.

        With the default `use`, it can be connected beside a running gateway.
        """
        return self.link(use, on_message, bind=bind, port=port)

    def access(self) -> dict[str, Access]:
        """Everyone who may connect, by user name."""
        return rules.everyone(self.config, self._roster(), self._secret)

    def write_mosquitto(self, bind: str | None = None, port: int | None = None) -> Path:
        with files.locked(self.path):
            self.mosquitto.write(self.broker_settings(bind, port), self.access())
        return self.mosquitto.configuration

    def revision(self) -> object:
        """A value that differs after any change to boards or accounts. It costs one `stat`."""
        try:
            status = self._roster_path.stat()
        except OSError:
            return None
        return status.st_ino, status.st_mtime_ns, status.st_size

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
        return [str(each) for each in sums if each.fits]

    def fallback_warnings(self) -> list[str]:
        """Where only an assumed base peak does not fit, which must not keep a site from running."""
        sums = fallbacks.sums(self.config, self._roster().chargers)
        return [fallbacks.warning(each) for each in sums if each.as_stated.fits and not each.fits]

    def enrol(
        self,
        charger: Charger,
        soc_topic: str | None = None,
        settings: Mapping[str, Any] | None = None,
        *,
        dry_run: bool = False,
        as_before: bool = False,
    ) -> EnrolledBoard:
        """Add or update a board. A dry run refuses what a real one would, and stores nothing.

        `as_before` is for a rating that the board already runs, whether or not it fits the site.
        """
        where, grid = self.settings_path, self.config.site.grid
        if not as_before:
            charger = replace(charger, neutral=grids.has_neutral(grid))
            wiring.check_circuit(where, self.config, charger.name, charger.circuit)
            wiring.check_phases(where, grid, charger.name, charger.phases)
        roster.check_board(charger, soc_topic)
        stored = json.loads(json.dumps(dict(settings or {})))
        with self._changing(save=not dry_run) as now:
            old = now.boards.get(charger.name)
            if old is None or old.charger.is_site != charger.is_site:
                now.check_free(charger.name)
            password = old.password if old and not old.revoked else roster.new_password()
            before = now.chargers
            board = now.boards[charger.name] = EnrolledBoard(charger, password, soc_topic, stored)
            if not as_before:
                fallbacks.check_change(where, self.config, before, now.chargers)
        return board

    def revoke(self, name: str) -> None:
        with self._changing() as now:
            now.boards[name] = replace(_find(now.boards, name, "board"), revoked=True)

    def forget(self, name: str) -> None:
        with self._changing() as now:
            del now.boards[_find(now.boards, name, "board").name]

    def set_priority(self, name: str, priority: int) -> None:
        with self._changing() as now:
            board = _find(now.boards, name, "board")
            now.boards[name] = replace(board, charger=replace(board.charger, priority=priority))
            roster.check_board(now.boards[name].charger, board.soc_topic)

    def set_circuit(self, name: str, circuit: str) -> None:
        """An empty `circuit` puts the board directly under the site's main fuse."""
        with self._changing() as now:
            board, before = _find(now.boards, name, "board"), now.chargers
            wiring.check_circuit(self.settings_path, self.config, name, circuit)
            now.boards[name] = replace(board, charger=replace(board.charger, circuit=circuit))
            fallbacks.check_sites(self.settings_path, self.config, [now.boards[name]])
            fallbacks.check_change(self.settings_path, self.config, before, now.chargers)

    def add_account(self, name: str, role: str, topics: Sequence[str] = ()) -> Account:
        account = Account(name, role, roster.new_password(), tuple(topics))
        roster.check_account(account)
        rules.check_clear_of_meter(self.config, account)
        if role == "meter" and not self.config.meter_topics:
            raise InputError(
                f"{self.settings_path} has no MQTT meter: describe it under [meter] first"
            )
        with self._changing() as now:
            now.check_free(name)
            now.accounts[name] = account
        return account

    def revoke_account(self, name: str) -> None:
        with self._changing() as now:
            del now.accounts[_find(now.accounts, name, "account").name]

    @cached_property
    def _secret(self) -> str:
        secret = files.read_json(self.path / "secrets.json").get("gateway")
        if not isinstance(secret, str) or not secret:
            raise files.damaged(self.path / "secrets.json", "the gateway's secret is missing")
        return secret

    def _roster(self) -> StoredRoster:
        revision, cached = self.revision(), self._cached
        if cached is None or cached[0] != revision:
            cached = self._cached = (revision, roster.load(self._roster_path))
        return cached[1]

    @contextmanager
    def _changing(self, save: bool = True) -> Iterator[StoredRoster]:
        with files.locked(self.path):
            changed = roster.load(self._roster_path)
            yield changed
            if save:
                roster.save(self._roster_path, changed)
                self._cached = (self.revision(), changed)
                if self.mosquitto.folder.exists():
                    self.mosquitto.update(self.access())


def _find(entries: Mapping[str, Entry], name: str, kind: str) -> Entry:
    if name not in entries:
        close = difflib.get_close_matches(name, entries, 1)
        cure = f"did you mean {close[0]}?" if close else f"`lowtide {kind}s SITE` lists them"
        raise InputError(f"no {kind} is named {name!r}: {cure}")
    return entries[name]
