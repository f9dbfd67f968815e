import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lowtide_aggregator.meters.signals import parse_signal


@given(st.integers(-(10**9), 10**9), st.integers(1, 86400))
def test_signal_arrives_to_the_watt(watts, valid_s):
    signal = parse_signal(json.dumps({"kw": watts / 1000, "valid_s": valid_s}).encode())
    assert signal == (watts, valid_s) and all(type(each) is int for each in signal)


@pytest.mark.parametrize("payload", [b'{"valid_s": 0}', b'{"kw": 5, "valid_s": 0}'])
def test_no_validity_cancels(payload):
    assert parse_signal(payload) == (0, 0)


@pytest.mark.parametrize(
    ("payload", "cause"),
    [
        (b"\xff", "is not JSON"),
        (b"12.5", "not a JSON object"),
        (b'{"kw": 5}', "valid_s is missing"),
        (b'{"w": 5, "valid_s": 9}', "kw is missing"),
        (b'{"kw": 5, "valid_s": 86401}', "valid_s is 86401: give 0 to 86400"),
        (b'{"kw": 5, "valid_s": -1}', "valid_s is -1"),
        (b'{"kw": 5, "valid_s": 0.5}', "whole seconds"),
        (b'{"kw": 5, "valid_s": false}', "valid_s is false"),
        (b'{"kw": NaN, "valid_s": 9}', "kw is NaN"),
        (b'{"kw": 1e300, "valid_s": 9}', "kw is 1e"),
    ],
)
def test_bad_signal_names_the_cause(payload, cause):
    with pytest.raises(ValueError, match=cause):
        parse_signal(payload)
