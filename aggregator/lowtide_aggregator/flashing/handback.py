"""Gives a charger back to itself, and keeps the site's count of it on the safe side."""

import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace

from lowtide_aggregator.errors import InputError, LowtideError
from lowtide_aggregator.flashing import enrolment, images, settings, slots
from lowtide_aggregator.flashing.chips import Chip
from lowtide_aggregator.flashing.console import ConsolePort
from lowtide_aggregator.flashing.flags import Changes
from lowtide_aggregator.flashing.openevse import NoAnswer, OpenEvse
from lowtide_aggregator.flashing.remote import Remote
from lowtide_aggregator.flashing.settings import Settings
from lowtide_aggregator.site import EnrolledBoard, Site

MAKE_ROOM_S = 12  # For a running gateway to see the new count, and for other cars to follow a cut.


def hand_back(site: Site, name: str, port: str, say: Callable[[str], object]) -> None:
    """It can be run again after any failure, because the board's settings go last."""
    ca = settings.broker(site)["ca"]
    with closing(ConsolePort(port)) as console:
        chip, _ = images.identify(console)
        remote = Remote(console)
        board = slots.Slots(remote)
        own = _checked(board.settings(), chip, name, ca)
        entry = site.board(name)
        if enrolment.record(entry).get("unique_id") not in (None, remote.unique_id()):
            entry = None  # Another board has taken the name over.
        is_openevse = own["charger"]["kind"] == "openevse"
        controller = OpenEvse(remote, own["charger"]) if is_openevse else None
        try:
            amps = controller.most_a() if controller else own["max_a"]
            if entry:
                _count_in_full(site, entry, amps)
            if entry and controller and controller.state().may_have_car:
                say(f"Waiting {MAKE_ROOM_S} s, so that the gateway can make room for the car.")
                _wait(remote, MAKE_ROOM_S)
            if b"lowtide" in (remote.read("main.py") or b""):
                remote.remove("main.py")
            say(_release(controller))
        except NoAnswer as cure:
            raise LowtideError(
                f"the controller does not answer, so it is not handed back. {cure}, "
                "and run the command again"
            ) from None
        if entry:
            site.revoke(name)
        board.forget()
    say("The board has no firmware or passwords now, and can be taken out.")
    say(_about_the_site(name, amps, is_counted=entry is not None))


def _checked(own: Settings | None, chip: Chip, name: str, ca: str) -> Settings:
    if own is None or not settings.is_sound(own, chip):
        raise InputError(
            "this board has no settings that tell how its charger is wired: "
            "flash it first, and then hand the charger back"
        )
    if isinstance(own.get("broker"), dict) and own["broker"].get("ca") != ca:
        raise InputError(f"this board is {own['name'][:40]!r} of another site: give that site")
    if own["name"] != name:
        raise InputError(f"this board is {own['name'][:40]!r}: give that as --id")
    return settings.build(name, chip, 0, own, Changes())


def _count_in_full(site: Site, entry: EnrolledBoard, amps: int) -> None:
    """The gateway counts a board that it never hears at its fallback."""
    try:
        rating = replace(entry.charger, max_a=amps, fallback_a=amps)
        site.enrol(rating, entry.soc_topic, entry.settings)
    except InputError as error:
        raise InputError(
            f"on its own, this charger may draw {amps} A at any time, and the site has no room for "
            "that: lower the charger's own maximum, or if it is leaving the site or will be part "
            f"of the base load, first run `lowtide boards SITE forget {entry.name}`.\n{error}"
        ) from None


def _wait(remote: Remote, seconds: int) -> None:
    for _ in range(seconds):
        time.sleep(1)
        remote.run("pass")  # It feeds the watchdog.


def _release(controller: OpenEvse | None) -> str:
    if not controller:
        return "The relay stays open: put the charger's enable input back as it was."
    if fault := controller.release():
        return f"The controller has no heartbeat set, and still shows {fault}."
    return "The controller is enabled at its own current, with no heartbeat set."


def _about_the_site(name: str, amps: int, is_counted: bool) -> str:
    if is_counted:
        return (
            f"{name} is revoked, and the site keeps {amps} A for its charger. If that leaves the "
            f"site, run `lowtide boards SITE forget {name}`."
        )
    return (
        f"Warning: the site keeps nothing for this charger. If it stays, add its {amps} A to the "
        "base peak in site.toml, or where no meter sees it, take them off the limit."
    )
