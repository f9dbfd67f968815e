"""The gateway's shell: the broker, the links, the meter and the main loop."""

import json
import logging
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, closing
from dataclasses import asdict
from functools import partial

from lowtide_aggregator.broker.embedded import EmbeddedBroker
from lowtide_aggregator.errors import LowtideError
from lowtide_aggregator.gateway import presence, signals
from lowtide_aggregator.gateway.gateway import Gateway
from lowtide_aggregator.gateway.main_loop import MainLoop
from lowtide_aggregator.mqtt.link import Link
from lowtide_aggregator.site import Site

STATUS_VERSION = 1
_CHECK_S = 2

# Given the gateway, and `Site.link` with the broker's address filled in.
Frontends = Callable[[Gateway, Callable[..., Link]], AbstractContextManager[object]]

log = logging.getLogger("lowtide")


def serve(site: Site, bind: str | None, mqtt_port: int | None, frontends: Frontends) -> None:
    """Run until interrupted. Leases that are out then end by themselves."""
    site.check_fallbacks()
    address = site.broker_settings(bind, mqtt_port)
    with ExitStack() as exits:
        exits.enter_context(presence.only_gateway(site.path))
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
        if settings := site.config.meter:
            meter = settings.open(main_loop.on_reading, gateway.complain, site.config.site.volts)
            meter.start()
            exits.callback(meter.stop)
            if settings.topics:
                # A link of its own, so that a flood from boards cannot delay a reading.
                meter_link = connect("meter", meter.on_message)
                for topic in settings.topics:
                    meter_link.subscribe(topic)
                exits.enter_context(meter_link)
        main_loop.turn(link.publish)
        exits.enter_context(frontends(gateway, connect))
        exits.enter_context(presence.answering(site.path, partial(_status, gateway)))
        log.info("serving %s, with the %s broker on port %d", site.path, address.kind, port)
        presence.tell_systemd("READY=1")
        exits.callback(presence.tell_systemd, "STOPPING=1")
        _run(gateway, main_loop, link, broker)


def _run(gateway: Gateway, main_loop: MainLoop, link: Link, broker: EmbeddedBroker | None) -> None:
    checked_s = main_loop.now_s()
    while True:
        main_loop.turn(link.publish)
        if main_loop.now_s() - checked_s >= _CHECK_S:
            checked_s = main_loop.now_s()
            presence.tell_systemd("WATCHDOG=1")
            _check_broker(gateway, link, broker)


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
        "alerts": [asdict(alert) for alert in view.alerts],
        "chargers": [asdict(charger) for charger in view.chargers.values()],
    }
    return json.dumps(status, default=lambda time: time.isoformat(timespec="seconds")).encode()
