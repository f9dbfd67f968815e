"""A running gateway's links, to lowtide's broker and to the external one."""

from functools import partial

from lowtide_aggregator.errors import InputError
from lowtide_aggregator.gateway.lockouts import Lockouts
from lowtide_aggregator.mqtt.link import Link, OnMessage
from lowtide_aggregator.site import Site
from lowtide_aggregator.site.external import Traffic

_LOST_S = 2  # A shorter gap is no alert.

Will = tuple[str, bytes | str] | None


class Links:
    """Each method returns a link that is not yet started."""

    def __init__(self, site: Site, bind: str | None, port: int | None, lockouts: Lockouts) -> None:
        self._site, self._bind, self._port, self._lockouts = site, bind, port, lockouts
        self._external: dict[str, Link] = {}
        self._unusable = ""
        try:
            if external := site.config.external_broker:
                external.tls_context()
        except InputError as error:  # Control must run, if only on the fallbacks.
            self._unusable = str(error)

    def can_reach(self, traffic: Traffic) -> bool:
        return not (self._unusable and self._site.config.is_external(traffic))

    def own(self, use: str, on_message: OnMessage, will: Will = None) -> Link:
        """To lowtide's broker, where a sender that floods is locked out."""
        make = partial(self._site.link, use, bind=self._bind, port=self._port, will=will)
        return self._lockouts.watched(make, on_message)

    def to(self, traffic: Traffic, use: str, on_message: OnMessage, will: Will = None) -> Link:
        """To whichever broker carries `traffic`."""
        if not self._site.config.is_external(traffic):
            return self.own(use, on_message, will)
        link = self._external[use] = self._site.link_for(traffic, use, on_message, will=will)
        return link

    def for_hints(self, on_message: OnMessage) -> Link:
        """What it hears counts against nobody, and its faults raise no alert."""
        return self._site.link_for("meters", "hint", on_message, bind=self._bind, port=self._port)

    def trouble(self) -> tuple[str, str]:
        """The text and cure of the alert about the external broker."""
        text = "The external broker cannot be used: {}."
        if self._unusable:
            return text.format(self._unusable), "Then restart the gateway."
        for link in list(self._external.values()):
            if (link.connected or link.down_s >= _LOST_S) and (problem := link.problem):
                cure = "The gateway keeps trying, but reads [external_broker] only at its start."
                return text.format(problem.rstrip("?")), cure
        return "", ""
