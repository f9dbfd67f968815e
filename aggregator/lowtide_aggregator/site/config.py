"""site.toml. A new section is a dataclass, a function that reads it, and a line in `load`."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

from lowtide_aggregator import meters
from lowtide_aggregator.broker.filters import is_topic, overlap
from lowtide_aggregator.control.ratings import Limit
from lowtide_aggregator.control.subsite import BRIDGE
from lowtide_aggregator.settings import Table
from lowtide_aggregator.site import files, invitation, machine, roster
from lowtide_aggregator.site.invitation import Invitation

DAY_S = 86_400
MIN_KW = 0.1
MAX_KW = 1_000_000  # A board's small integers end just above 10^9 W.
MAX_A = 1_000_000


@dataclass(frozen=True)
class SiteSettings:
    name: str
    timezone: str
    volts: int
    policy: str
    beta: float | None
    offset: float | None
    slot_s: int


@dataclass(frozen=True)
class LimitSettings:
    kw: float | None
    phase_a: float | None
    base_peak_kw: float
    base_peak_a: float


@dataclass(frozen=True)
class BrokerSettings:
    kind: str
    host: str | None
    bind: str
    port: int
    plain_port: int | None

    @property
    def local_host(self) -> str:
        """Where a client on this machine finds the broker."""
        return {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.bind, self.bind)


@dataclass(frozen=True)
class WebSettings:
    bind: str
    port: int
    https: bool
    certificate: Path | None
    key: Path | None
    url: str | None


@dataclass(frozen=True)
class HomeAssistantSettings:
    enabled: bool
    prefix: str


@dataclass(frozen=True)
class Config:
    site: SiteSettings
    limit: LimitSettings
    meter: meters.MeterSettings | None
    broker: BrokerSettings
    web: WebSettings
    home_assistant: HomeAssistantSettings
    parent: Invitation | None = None

    @property
    def counts_phases(self) -> bool:
        """Whether this site, or one above it, has a limit for each phase."""
        return self.limit.phase_a is not None or bool(self.parent and self.parent.phases)

    @property
    def control_limit(self) -> Limit:
        total_w = None if self.limit.kw is None else round(self.limit.kw * 1000)
        return Limit(total_w, self.limit.phase_a, self.site.volts)

    @property
    def meter_topics(self) -> tuple[str, ...]:
        return tuple(self.meter.topics) if self.meter else ()


def load(path: Path, joining: Invitation | None = None) -> Config:
    root = files.read_toml(path)
    broker = _broker(root.table("broker"))
    config = Config(
        site=_site(root.table("site")),
        limit=_limit(root.table("limit")),
        meter=meters.parse(root.raw("meter"), root.table("meter").where)
        if "meter" in root
        else None,
        broker=broker,
        web=_web(root.table("web"), path.parent, broker),
        home_assistant=_home_assistant(root.table("home_assistant")),
    )
    parent = root.table("parent")
    if joining or "parent" in root:
        terms = joining or invitation.load(path.parent / invitation.STORED)
        config = replace(config, parent=_parent(parent, terms))
        _check_below_parent(root, config, terms)
    root.finish()
    if config.meter is None and config.limit.kw is None and config.limit.phase_a is None:
        raise root.table("limit").error("kw", "with no meter, give the chargers' budget in kW")
    return config


def _site(table: Table) -> SiteSettings:
    site = SiteSettings(
        name=table.text("name", "lowtide"),
        timezone=table.text("timezone", "UTC"),
        volts=table.integer("volts", 230, low=100, high=400),
        policy=table.choice("policy", ("auto", "paper", "uncontrolled"), "auto"),
        beta=table.number("beta", None, low=1e-4, high=1e4),
        offset=table.number("offset", None, low=-1e6, high=1e6),
        slot_s=table.integer("slot_s", 900, low=2, high=3600),
    )
    table.finish()
    if not machine.is_timezone(site.timezone):
        raise table.error("timezone", 'give a zone name such as "Europe/Oslo"')
    if DAY_S % site.slot_s:
        raise table.error("slot_s", "give a length that divides a day, such as 300 or 900")
    for key in ("beta", "offset"):
        if site.policy == "paper" and key not in table:
            raise table.error(key, 'set it for policy "paper", or choose policy "auto"')
    return site


def _limit(table: Table) -> LimitSettings:
    limit = LimitSettings(
        kw=table.number("kw", None, low=MIN_KW, high=MAX_KW),
        phase_a=table.number("phase_a", None, low=1, high=MAX_A),
        base_peak_kw=table.number("base_peak_kw", 0.0, low=0, high=MAX_KW),
        base_peak_a=table.number("base_peak_a", 0.0, low=0, high=MAX_A),
    )
    table.finish()
    return limit


def _broker(table: Table) -> BrokerSettings:
    broker = BrokerSettings(
        kind=table.choice("kind", ("embedded", "mosquitto"), "embedded"),
        host=table.text("host", None),
        bind=_bind(table, "0.0.0.0"),
        port=table.integer("port", 8883, low=1, high=65535),
        plain_port=table.integer("plain_port", None, low=1, high=65535),
    )
    table.finish()
    if broker.host is not None and not machine.is_host(broker.host):
        raise table.error("host", 'give the address that boards dial, such as "192.168.1.10"')
    if broker.plain_port == broker.port:
        raise table.error("plain_port", "give another port than the TLS one, such as 1883")
    return broker


def _web(table: Table, folder: Path, broker: BrokerSettings) -> WebSettings:
    certificate, key = table.text("certificate", None), table.text("key", None)
    url = table.text("url", None)
    web = WebSettings(
        bind=_bind(table, "127.0.0.1"),
        port=table.integer("port", 8080, low=1, high=65535),
        https=table.flag("https", False),
        certificate=folder / certificate if certificate else None,
        key=folder / key if key else None,
        url=url.rstrip("/") if url else None,
    )
    table.finish()
    if bool(certificate) != bool(key):
        raise table.error("key" if certificate else "certificate", "give certificate and key both")
    if certificate and not web.https:
        raise table.error("https", "set it to true, or remove certificate and key")
    if url and not re.fullmatch(r"https?://[^\s/?#@]+(/[^\s?#]*)?", url):
        raise table.error("url", 'give a full address, such as "https://garage.example.org"')
    if web.port in (broker.port, broker.plain_port):
        raise table.error("port", f"give another port than {web.port}, which the broker uses")
    return web


def _home_assistant(table: Table) -> HomeAssistantSettings:
    home = HomeAssistantSettings(
        table.flag("enabled", False), table.text("prefix", "homeassistant")
    )
    table.finish()
    prefix = home.prefix
    if not is_topic(prefix) or prefix != prefix.strip("/ "):
        raise table.error("prefix", 'give a topic such as "homeassistant"')
    if stem := roster.reserved(prefix):
        raise table.error("prefix", f'give a topic outside {stem}, such as "homeassistant"')
    return home


def _parent(table: Table, terms: Invitation) -> Invitation:
    host = table.text("host", terms.host)
    port = table.integer("port", terms.port, low=1, high=65535)
    table.finish()
    if not machine.is_host(host):
        raise table.error("host", 'give the address of the parent, such as "192.168.1.10"')
    return replace(terms, host=host, port=port)


def _check_below_parent(root: Table, config: Config, terms: Invitation) -> None:
    if config.broker.kind != "mosquitto":
        raise root.table("broker").error("kind", 'a bridge to a parent needs "mosquitto"')
    if config.site.slot_s != terms.slot_s:
        raise root.table("site").error("slot_s", f"give {terms.slot_s}, as the parent has")
    if any(overlap(topic, BRIDGE + "#") for topic in config.meter_topics):
        raise root.table("meter").error("topic", f"give a topic outside {BRIDGE}")


def _bind(table: Table, default: str) -> str:
    bind = table.text("bind", default)
    if bind == "localhost":
        return "127.0.0.1"
    if not machine.is_address(bind):
        raise table.error("bind", 'give an address of this machine, or "0.0.0.0" for all of them')
    return bind
