"""HomeWizard's P1 Meter and kWh Meter, through version 1 or 2 of their local API."""

from typing import Self

from pydantic import model_validator

from lowtide_aggregator.meters.ports import SILENCE_S, Host, address
from lowtide_aggregator.meters.sample import Sample, are_whole
from lowtide_aggregator.meters.values import json_object, load_json, number
from lowtide_aggregator.meters.web import Decoder, Fetched, Request
from lowtide_aggregator.settings import Port, Wrong

_FIRST_QUICK_DSMR = 50  # Earlier meters send a telegram only every 10 s.
_REPEAT_S = 10


class Settings(Fetched):
    host: Host
    port: Port | None = None

    def request(self) -> Request:
        if not self.token:
            url = f"http://{address(self.host, self.port or 80)}/api/v1/data"
            return Request(url, {}, "switch on Local API in the HomeWizard app")
        url = f"https://{address(self.host, self.port or 443)}/api/measurement"
        # The certificate names the device's serial number, and not its address.
        return Request(url, {"X-Api-Version": "2"}, "check token", checks_name=False)

    def decoder(self) -> Decoder:
        return _Decoder(_REPEAT_S - self.poll_s)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.token and not self.ca_file:
            raise Wrong("ca_file", cure="with token, give the file homewizard-ca-cert.pem")
        if self.ca_file and not self.token:
            raise Wrong("ca_file", cure="remove it, or give token too")
        return self


class _Decoder:
    """The device repeats the last telegram, and a repeat must not pass for a new reading."""

    def __init__(self, repeat_s: float) -> None:
        self._repeat_s = repeat_s
        self._last: tuple[object, Sample] | None = None
        self._last_s = 0.0

    def __call__(self, body: bytes, now_s: float) -> Sample | None:
        found = json_object(load_json(body))
        values = {key.removeprefix("active_"): value for key, value in found.items()}
        stamp, sample, age_s = values.get("timestamp"), _sample(values), now_s - self._last_s
        if (stamp, sample) == self._last:
            if stamp and age_s > SILENCE_S:
                raise ValueError(f"no new telegram for {SILENCE_S} s: check its P1 cable")
            # Without a time, a repeat cannot be told from a steady load.
            version = _optional(values, "smr_version", "protocol_version") or _FIRST_QUICK_DSMR
            if stamp or version < _FIRST_QUICK_DSMR and age_s < self._repeat_s:
                return None
        self._last, self._last_s = (stamp, sample), now_s
        return sample


def _sample(values: dict[str, object]) -> Sample:
    total_w = _optional(values, "power_w")
    if total_w is None:
        raise ValueError("it gives no power: check that it is an electricity meter, and plugged in")
    phase_w = [_optional(values, f"power_l{n}_w") for n in (1, 2, 3)]
    # A fuse is warmed by the apparent current, which only the kWh Meters give.
    phase_a = [_optional(values, f"apparent_current_l{n}_a", f"current_l{n}_a") for n in (1, 2, 3)]
    if "voltage_v" in values and phase_a[0] is None and phase_w[1] is None:  # It has one phase.
        phase_a[0] = _optional(values, "apparent_current_a", "current_a")
    return Sample(total_w, phase_w, phase_a, are_whole(phase_a))


def _optional(values: dict[str, object], *keys: str) -> float | None:
    return next((number(values[key], key) for key in keys if values.get(key) is not None), None)
