from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lowtide_aggregator.control.reading import Reading
from lowtide_aggregator.meters import dlms
from tests.support.meter_messages import EXPORT, KEY, WATTS, aidon, encrypted, hdlc, kaifa, kamstrup
from tests.support.meter_wires import sending
from tests.support.meters import Watched

SEALED = kamstrup(watts=WATTS, seal=encrypted)


def first_news(data, grid="three-phase", **keys):
    with sending(data) as place, Watched(230, grid, kind="han", **place, **keys) as watched:
        return watched.next()


@pytest.mark.parametrize(
    ("data", "keys", "expected"),
    [
        (aidon(amps=()) + aidon(1362, [9.3]), {}, Reading(1362, (9.3, 0, 0))),
        (aidon(amps=[-7, -7, -6]), {}, EXPORT),
        (aidon(3680, [16, None, 0.5]), {}, Reading(3680)),
        (aidon(3680, [16, None, 1]), {"grid": "no-neutral"}, Reading(3680, (16, 15, 1))),
        (kaifa(3680, [16, 0, 1]), {"grid": "no-neutral"}, Reading(3680, (16, 15, 1))),
        (kaifa(-2300, [10]), {"grid": "no-neutral"}, Reading(-2300, (-10, -10, 0))),
        (kamstrup(5000, [12.5, 9, 1]), {"parity": "none"}, Reading(5000, (12.5, 9, 1))),
        (kamstrup(0, [10, 5, 5], [-2300, 1150, 1150]), {}, Reading(0, (-10, 5, 5))),
        (kamstrup(-500, [14, 14, 12]), {"power_scale": 10, "current_scale": 0.5}, EXPORT),
        (SEALED, {"key": KEY}, EXPORT),
    ],
    ids=lambda value: "",
)
def test_each_list_is_read_from_a_serial_port(data, keys, expected):
    assert first_news(data, **keys) == expected


@pytest.mark.parametrize(
    ("data", "keys", "cause"),
    [
        (SEALED, {}, "it is encrypted: give key"),
        (SEALED, {"key": "AB" * 16}, "check key"),
        (kamstrup(seal=lambda message: message[:-2]), {}, "ends too early"),
        (kamstrup(seal=lambda message: message.replace(b"V0001", b"V0002")), {}, "not a list of"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unusable_message_names_the_cause(data, keys, cause):
    assert cause in first_news(data, **keys)


def test_checksum_has_its_catalogued_value():
    assert dlms.checksum(b"123456789") == b"\x6e\x90"


@given(st.binary(max_size=20), st.integers(1, 60), st.integers(1, 9), st.integers(1, 300))
def test_damaged_frame_costs_no_other(noise, damaged_at, lost, piece):
    good = kaifa(0x7EA0)  # A flag and a format within the frame.
    data = noise + good[:damaged_at] + good[damaged_at + lost :] + good + good[1:]
    frames, found = dlms.Frames(), []
    for start in range(0, len(data), piece):
        frames.append(data[start : start + piece])
        found += frames.get_all()
    assert found == [good[1:-3]] * 2


@given(st.sampled_from([aidon(), kaifa(), kamstrup(), SEALED]), st.data())
def test_any_message_is_a_sample_or_a_complaint(frame, data):
    message = bytearray(frame[:-3].partition(b"\xe6\xe7\x00")[2])
    for _ in range(3):
        message[data.draw(st.integers(0, len(message) - 1))] = data.draw(st.integers(0, 255))
    settings = Watched(kind="han", device="port").settings
    with suppress(ValueError):
        sample = settings.decode(dlms.notification(hdlc(message)[1:-3], bytes.fromhex(KEY)))
        assert sample is None or len(sample.phase_a) == 3
