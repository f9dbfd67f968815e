"""Signals from outside the site, which arrive by MQTT and expire by themselves."""

from lowtide_aggregator.meters.values import load_json, number

REGULATION = "lowtide/signal/regulation"
LIMIT = "lowtide/signal/limit"
CHARGERS = "lowtide/signal/chargers"
MAX_VALID_S = 24 * 3600
MAX_KW = 1_000_000
EXAMPLE = '{"kw": 12.5, "valid_s": 900}'


def parse_signal(payload: bytes | str, usual_kw: float | None = None) -> tuple[int, int]:
    """The watts, which may be negative, and the seconds that they hold. (0, 0) cancels."""
    signal = load_json(payload)
    if not isinstance(signal, dict):
        raise ValueError(f"the signal is not a JSON object: send one like {EXAMPLE}")
    valid_s = _field(signal, "valid_s", 0, MAX_VALID_S)
    if not valid_s.is_integer():
        raise ValueError(f"valid_s is {valid_s}: give whole seconds")
    if not valid_s:
        return 0, 0
    if usual_kw is not None:
        signal = {"kw": usual_kw} | signal
    return round(_field(signal, "kw", -MAX_KW, MAX_KW) * 1000), int(valid_s)


def _field(signal: dict[str, object], key: str, low: int, high: int) -> float:
    if key not in signal:
        raise ValueError(f"{key} is missing: send a signal like {EXAMPLE}")
    value = number(signal[key], key)
    if not low <= value <= high:
        raise ValueError(f"{key} is {value:.10g}: give {low} to {high}")
    return value
