"""Numbers out of what other devices send. Anything doubtful is a ValueError that names it."""

import json
import math
import re

MAX_PAYLOAD_BYTES = 64 * 1024
MOST_EXPONENT = 10
DECIMAL = re.compile(r"[+-]?[0-9]{1,20}(\.[0-9]{1,20})?")


def number(value: object, name: str) -> float:
    """A finite number, also when it is written in quotes."""
    if isinstance(value, str) and DECIMAL.fullmatch(value.strip()):
        return float(value)
    if isinstance(value, float) and math.isfinite(value) or type(value) is int:
        return float(value)
    raise ValueError(f"{name} is {excerpt(value)}, not a number")


def scaled(count: float, exponent: float) -> float:
    """A count times a power of ten. Dividing keeps 3 tenths at 0.3."""
    if abs(exponent) > MOST_EXPONENT:
        raise ValueError(f"a scale of 10^{exponent:.0f} is out of range")
    return count * math.pow(10, max(exponent, 0)) / math.pow(10, max(-exponent, 0))


def load_json(payload: bytes | str) -> object:
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise ValueError(f"the message is longer than {MAX_PAYLOAD_BYTES} bytes")
    try:
        return json.loads(payload, parse_int=float)
    except (ValueError, RecursionError):
        raise ValueError(f"the message {excerpt(_text(payload))} is not JSON") from None


def json_object(value: object) -> dict[str, object]:
    if not isinstance(value, dict):
        raise ValueError(f"{excerpt(value)} is not a JSON object")
    return value


def bare_number(payload: bytes) -> float:
    """A message that is one number, with or without the leading zeros that JSON forbids."""
    text = _text(payload).strip()
    return number(text if DECIMAL.fullmatch(text) else load_json(payload), "the message")


def find(document: object, path: str) -> object:
    """Follow a path such as `ENERGY.Power.0`. A key may itself hold dots, as OBIS codes do."""
    steps = path.split(".")
    while steps:
        if isinstance(document, list):
            document = {str(index): item for index, item in enumerate(document)}
        if not isinstance(document, dict):
            raise ValueError(f"the message has no {path}: it ends in {excerpt(document)}")
        for length in range(len(steps), 0, -1):
            if (key := ".".join(steps[:length])) in document:
                document, steps = document[key], steps[length:]
                break
        else:
            raise ValueError(f"the message has no {path}: the keys are {excerpt(list(document))}")
    return document


def number_at(document: object, path: str) -> float:
    return number(find(document, path), path)


def excerpt(value: object) -> str:
    """One short line of ASCII, fit for a log."""
    try:
        text = json.dumps(value)
    except RecursionError:
        return "deeply nested"
    return text if len(text) <= 80 else text[:77] + "..."


def _text(payload: bytes | str) -> str:
    return payload if isinstance(payload, str) else payload.decode(errors="replace")
