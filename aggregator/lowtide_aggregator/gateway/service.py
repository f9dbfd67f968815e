"""The gateway's shell: the broker, the links, the meters and the main loop."""

import json
import logging
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack, closing
from dataclasses import asdict
from functools import partial

from lowtide_aggregator.broker.embedded import EmbeddedBroker
from lowtide_aggregator.errors import LowtideError
from lowtide_aggregator.gateway import presence, signals
from lowtide_aggregator.gateway.gateway import Gateway
from lowtide_aggregator.gateway.main_loop import MainLoop
from lowtide_aggregator.meters.group import Group
from lowtide_aggregator.mqtt.link import Link
from lowtide_aggregator.site import Site, issuing

STATUS_VERSION = 1
_CHECK_S = 2

# Given the gateway, and `Site.link` with the broker's address filled in. It yields a function that
# brings the alerts about the frontends up to date.
Frontends = Callable[[Gateway, Callable[..., Link]], AbstractContextManager[Callable[[], None]]]

log = logging.getLogger("lowtide")


def serve(site: Site, bind: str | None, mqtt_port: int | None, frontends: Frontends) -> None:
    """Run until interrupted. Leases that are out then end by themselves."""
    site.check_fallbacks()
    for warning in site.fallback_warnings():
        log.warning("%s %s", site.settings_path, warning)
    address = site.broker_settings(bind, mqtt_port)
    with ExitStack() as exits:
        exits.enter_context(presence.only_gateway(site.path))
        _complete_certificate(site)
        broker, port = None, address.port
        if address.kind == "embedded":
            broker = exits.enter_context(EmbeddedBroker.for_site(site, bind, mqtt_port))
            port = broker.port
        else:
            _update_mosquitto(site, bind, mqtt_port)
        gateway = exits.enter_context(closing(Gateway(site)))
        main_loop = MainLoop(gateway)
        connect = partial(site.link, bind=bind, port=port)
        link = connect("control", main_loop.on_message)
        for topic in (*gateway.coordinator.topics, *signals.TOPICS):
            link.subscribe(topic)
        exits.enter_context(link)
        meters = _meters(site, gateway, main_loop)
        exits.callback(meters.stop)
        meters.start()
        if meters.topics:
            # A link of their own, so that a flood from boards cannot delay a reading.
            meter_link = connect("meter", meters.on_message)
            for topic in meters.topics:
                meter_link.subscribe(topic)
            exits.enter_context(meter_link)
        main_loop.turn(link.publish)
        check_frontends = exits.enter_context(frontends(gateway, connect))
        exits.enter_context(presence.answering(site.path, partial(_status, gateway)))
        log.info("serving %s, with the %s broker on port %d", site.path, address.kind, port)
        presence.tell_systemd("READY=1")
        exits.callback(presence.tell_systemd, "STOPPING=1")
        _run(main_loop, link, (partial(_check_broker, gateway, link, broker), check_frontends))


def _meters(site: Site, gateway: Gateway, main_loop: MainLoop) -> Group:
    config = site.config
    found = {level.name: level.meter for level in config.levels if level.meter}
    return Group(found, main_loop.on_reading, gateway.complain, config.site.volts, config.site.grid)


def _run(main_loop: MainLoop, link: Link, checks: Sequence[Callable[[], None]]) -> None:
    checked_s = main_loop.now_s()
    while True:
        main_loop.turn(link.publish)
        if main_loop.now_s() - checked_s >= _CHECK_S:
            checked_s = main_loop.now_s()
            presence.tell_systemd("WATCHDOG=1")
            for check in checks:
                check()


def _check_broker(gateway: Gateway, link: Link, broker: EmbeddedBroker | None) -> None:
    cure = "Start Mosquitto as `lowtide mosquitto` says."
    if broker:
        cure = "The gateway restarts it by itself."
        try:
            broker.start()
        except LowtideError as error:
            cure = f"It cannot be restarted: {error}."
    text = "" if link.connected else "The broker is out of reach. Boards go to their fallback."
    gateway.set_trouble("broker_lost", text, cure)


def _complete_certificate(site: Site) -> None:
    try:
        for host in issuing.complete_broker(site):
            log.info("the broker's certificate now names %s", host)
    except LowtideError as error:  # Boards check a fixed name, so control does not need it.
        log.warning("the broker keeps its old certificate: %s", error)


def _update_mosquitto(site: Site, bind: str | None, port: int | None) -> None:
    try:
        site.write_mosquitto(bind, port)
    except (LowtideError, OSError) as error:  # A full disk must not stop control.
        log.warning("Mosquitto keeps its old files: %s", error)


def _status(gateway: Gateway) -> bytes:
    view = gateway.view
    assert view
    figures = ("name", "time", "total_w", "base_w", "ev_w", "phase_a", "limit_w", "limit_a")
    status = {
        "version": STATUS_VERSION,
        **{figure: getattr(view, figure) for figure in figures},
        "circuits": [asdict(circuit) for circuit in view.circuits],
        "alerts": [asdict(alert) for alert in view.alerts],
        "chargers": [asdict(charger) for charger in view.chargers.values()],
    }
    return json.dumps(status, default=lambda time: time.isoformat(timespec="seconds")).encode()
