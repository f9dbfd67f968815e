"""Tasmota's ENERGY sensor, whose values are numbers, or arrays with one for each phase.

A number may be the total of three phases, as it is from an SDM72.
"""

from lowtide_aggregator.meters.sample import PHASES, Sample
from lowtide_aggregator.meters.subscription import Decoder, Subscription
from lowtide_aggregator.meters.values import find, load_json, number


class Settings(Subscription):
    tls_gap = "cannot connect unless it is an ESP32 with its TLS set to a fingerprint"

    def decoder(self) -> Decoder:
        return _decode


def _decode(topic: str, payload: bytes, now_s: float) -> Sample:
    document = load_json(payload)
    phase_w = _per_phase(document, "ENERGY.Power")
    energy = find(document, "ENERGY")
    has_current = isinstance(energy, dict) and "Current" in energy
    phase_a = _per_phase(document, "ENERGY.Current") if has_current else []
    if phase_a and len(phase_a) != len(phase_w):
        raise ValueError("ENERGY.Power and ENERGY.Current cover different phases")
    return Sample(sum(phase_w), phase_w, phase_a)


def _per_phase(document: object, path: str) -> list[float]:
    found = find(document, path)
    values = found if isinstance(found, list) else [found]
    if not 1 <= len(values) <= PHASES:
        raise ValueError(f'{path} has {len(values)} channels: pick them with kind = "mqtt"')
    return [number(value, path) for value in values]
