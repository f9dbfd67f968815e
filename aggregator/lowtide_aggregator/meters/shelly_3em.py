"""A first-generation Shelly 3EM, which sends each sample as a burst of bare numbers."""

from lowtide_aggregator.meters.sample import PHASES, Sample
from lowtide_aggregator.meters.subscription import FRESH_S, Decoder, Parts, Subscription
from lowtide_aggregator.meters.values import bare_number

BURST_S = 3
POWERS = tuple(f"emeter/{phase}/power" for phase in range(PHASES))
CURRENTS = tuple(f"emeter/{phase}/current" for phase in range(PHASES))


class Settings(Subscription):
    suffixes = (*POWERS, *CURRENTS)
    tls_gap = "can never connect, as a first-generation Shelly has no TLS"

    def decoder(self) -> Decoder:
        return _Decoder()


class _Decoder:
    """Gives one sample for each burst: three new powers, and every current that has been coming."""

    def __init__(self) -> None:
        self._parts = Parts()
        self._unused: set[str] = set()

    def __call__(self, topic: str, payload: bytes, now_s: float) -> Sample | None:
        name = "/".join(topic.split("/")[-3:])
        self._parts.keep(name, bare_number(payload), now_s)
        repeated = name in self._unused
        self._unused.add(name)
        fresh = self._parts.since(now_s - FRESH_S)
        missing = [power for power in POWERS if power not in fresh]
        if missing and repeated:
            raise ValueError(f"no {', '.join(missing)} in the last {FRESH_S} s")
        burst = self._unused.intersection(self._parts.since(now_s - BURST_S))
        if missing or not burst.issuperset(fresh):
            return None
        self._unused.clear()
        phase_w = [fresh[power] for power in POWERS]
        return Sample(sum(phase_w), phase_w, [fresh.get(current) for current in CURRENTS])
