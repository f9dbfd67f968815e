"""Wires the controller to the hardware. One `step` is one pass of the main loop."""

from random import getrandbits

from machine import Pin

from lowtide_common import const, messages, topics
from lowtide_edge import store
from lowtide_edge.console import Console, log
from lowtide_edge.controller import Controller
from lowtide_edge.link import Link

_SAVE_S = const(10)  # At most one write to flash in this time, whatever arrives.
# Eight quarters of a second each, by state. On fallback the LED blinks twice instead.
_BLINKS = (0x01, 0x0F, 0xFF, 0x01, 0x55, 0x55)
_FALLBACK_BLINK = const(0x05)


def _load(package: str, kind: str) -> object:
    return __import__("lowtide_edge." + package + "." + kind, None, None, [kind])


class Board:
    def __init__(self, settings: dict, now_s: int) -> None:
        self.charger = _load("chargers", settings["charger"]["kind"]).Driver(settings)  # type: ignore[attr-defined]
        soc, led, button = settings.get("soc"), settings.get("led_pin"), settings.get("button_pin")
        self._soc = _load("soc", soc["kind"]).Source(soc) if soc else None  # type: ignore[attr-defined]
        self._link = Link(settings) if "broker" in settings else None
        self._led = None if led is None else Pin(led, Pin.OUT)
        self._button = None if button is None else Pin(button, Pin.IN, Pin.PULL_UP)
        self._name = "" + settings["name"]
        self._memory = store.load_memory(settings)
        self._controller = Controller(settings, self._memory, self.charger, now_s, getrandbits(29))
        self._console = Console()
        self._saved_s, self._saved_revision = now_s - _SAVE_S, 0
        self._logged: tuple = ()

    def step(self, now_s: int, quarter: int) -> None:
        controller = self._controller
        self.charger.poll(now_s)
        controller.step(now_s)
        line = self._console.line()
        if line:
            problem = controller.wish(line)
            log(now_s, "wishes:", "refused: " + problem if problem else self._memory["wishes"])
        if self._button and not self._button.value():
            controller.wish(b'{"now":true}')
        if self._soc:
            self._soc.poll(now_s, controller.session)
        outbox = controller.take_outbox()
        if self._link:
            self._exchange(self._link, outbox, now_s)
        if controller.revision != self._saved_revision and now_s - self._saved_s >= _SAVE_S:
            self._saved_revision, self._saved_s = controller.revision, now_s
            try:
                store.save_memory(self._memory)
            except OSError as error:
                log(now_s, "cannot save:", repr(error))
        self._show(now_s, quarter)

    def _exchange(self, link: Link, outbox: list, now_s: int) -> None:
        controller, soc_topic = self._controller, self._soc.topic if self._soc else ""
        if link.connected:
            link.listen(topics.DOWN + self._name)
            link.listen(topics.CALL)
            if soc_topic:
                link.listen(soc_topic)
            if controller.seat.epoch:
                link.listen(topics.GRANTS + str(controller.seat.number // messages.PAGE_SEATS))
            for message in outbox:
                link.publish(topics.UP + self._name, messages.encode(message))
        was_connected = link.connected
        for topic, payload, retained in link.poll(now_s):
            if self._soc and topic == soc_topic.encode():
                self._soc.receive(payload, retained)
            elif not retained:
                controller.receive(payload, now_s)
        if link.connected and not was_connected:
            controller.seat.rejoin(now_s)

    def _show(self, now_s: int, quarter: int) -> None:
        state, fallback = self._controller.state, self._controller.flags & messages.ON_FALLBACK
        shown = (state, self.charger.amps, fallback)
        if shown != self._logged:
            self._logged = shown
            log(now_s, self._controller.describe(), self.charger.fault)
        if self._led:
            blink = _FALLBACK_BLINK if fallback and state != messages.FAULT else _BLINKS[state]
            self._led.value(blink >> quarter % 8 & 1)
