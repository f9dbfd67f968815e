"""SoC from an MQTT topic, as TeslaMate, evcc, OVMS and WiCAN publish it."""

from lowtide_edge.session import Session


def parse_ppm(payload: bytes, key: bytes) -> int:
    """A bare percentage, or the one under a JSON key. 0 for anything else."""
    if payload.lstrip().startswith(b"{"):
        # json.loads would make a float of it.
        rest = (payload.split(b'"' + key + b'"', 1) + [b""])[1]
        payload = rest.lstrip(b" :").split(b",")[0].split(b"}")[0]
    whole, fraction = (payload.strip(b' "\r\n').split(b".", 1) + [b""])[:2]
    digits = whole + (fraction + b"0000")[:4]
    return int(digits) if len(digits) < 8 and digits.isdigit() and int(digits) <= 1000000 else 0


class Source:
    def __init__(self, settings: dict) -> None:
        self.topic = settings["topic"]
        self._key = settings.get("key", "SOC").encode()
        self._ppm = self._before_ppm = 0
        self._live = False
        self._session: Session | None = None

    def receive(self, payload: bytes, retained: bool) -> None:
        soc_ppm = parse_ppm(payload, self._key)
        if soc_ppm:  # evcc says 0 when it has no car.
            self._ppm, self._live = soc_ppm, not retained

    def poll(self, now_s: int, session: "Session | None") -> None:
        changed = self._ppm != self._before_ppm
        if session and self._ppm and (changed or session is not self._session):
            # These messages carry no time. Only a rise after charging proves that one is current.
            rose = 0 < self._before_ppm < self._ppm and session.delivered_ws > 0
            session.take_soc(self._ppm, self._live and (rose or session.soc_fresh))
        self._before_ppm, self._session = self._ppm, session
