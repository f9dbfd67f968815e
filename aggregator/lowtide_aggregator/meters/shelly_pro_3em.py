"""A Shelly Pro 3EM in its three-phase profile: whole statuses, and notifications of changes."""

from lowtide_aggregator.meters.sample import Sample
from lowtide_aggregator.meters.subscription import FRESH_S, Decoder, Parts, Subscription
from lowtide_aggregator.meters.values import json_object, load_json, number

STATUS = "status/em:0"
EVENTS = "events/rpc"
TOTAL = "total_act_power"
POWERS = ("a_act_power", "b_act_power", "c_act_power")
CURRENTS = ("a_current", "b_current", "c_current")


class Settings(Subscription):
    suffixes = (STATUS, EVENTS)

    def decoder(self) -> Decoder:
        return _Decoder()


class _Decoder:
    def __init__(self) -> None:
        self._parts = Parts()

    def __call__(self, topic: str, payload: bytes, now_s: float) -> Sample | None:
        status = json_object(load_json(payload))
        if topic.endswith(EVENTS):
            status = _changes(status)
            if status.keys().isdisjoint((TOTAL, *POWERS, *CURRENTS)):
                return None
        else:
            self._parts.clear()
        try:
            for name in status.keys() & (*POWERS, *CURRENTS):
                self._parts.keep(name, number(status[name], name), now_s)
        except ValueError:
            self._parts.clear()  # The value before a bad one must not stand in for it.
            raise
        fresh = self._parts.since(now_s - FRESH_S)
        if missing := [name for name in POWERS if name not in fresh]:
            raise ValueError(f"no {', '.join(missing)} in the last {FRESH_S} s")
        phase_w = [fresh[name] for name in POWERS]
        total_w = number(status[TOTAL], TOTAL) if TOTAL in status else sum(phase_w)
        return Sample(total_w, phase_w, [fresh.get(name) for name in CURRENTS])


def _changes(event: dict[str, object]) -> dict[str, object]:
    """The meter's share of a notification. The device's other components use the topic too."""
    if event.get("method") not in ("NotifyStatus", "NotifyFullStatus"):
        return {}
    components = json_object(event.get("params"))
    if any(name.startswith("em1:") for name in components):
        raise ValueError("the Shelly is in its monophase profile: set it to triphase")
    return json_object(components.get("em:0", {}))
