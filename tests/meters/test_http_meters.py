import itertools
import json
import time

import pytest

from lowtide_aggregator.control.reading import Reading
from lowtide_aggregator.meters import web
from lowtide_aggregator.meters.sample import Sample
from lowtide_aggregator.site import certificates
from tests.support.meter_messages import EXPORT, homewizard
from tests.support.meter_wires import web_server
from tests.support.meters import Watched, device_tls


def polling(place, scheme="http", **keys):
    url = f"{scheme}://127.0.0.1:{place['port']}/status?key=secret"
    return Watched(kind="http", url=url, poll_s=0.1, **keys)


@pytest.mark.parametrize(
    ("keys", "authorization"),
    [
        ({}, None),
        ({"token": "a.b-c"}, "Bearer a.b-c"),
        ({"username": "me", "password": "pw"}, "Basic bWU6cHc="),
    ],
)
def test_request_has_its_query_and_its_login(keys, authorization):
    def answer(request):
        found = (request.path, request.headers["Authorization"])
        return 200 if found == ("/status?key=secret", authorization) else 401, {"state": "1.5"}

    with web_server(answer) as place, polling(place, path="state", unit="kW", **keys) as watched:
        assert [watched.next(), watched.next()] == [Reading(1500)] * 2


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        ((401, 0), "status 401: check token"),
        ((500, 0), "status 500"),
        (b"HTTP/1.1 302 -\r\nLocation: /login\r\n\r\n", "status 302"),
        ((200, None), "null, not a number"),
        ((200, "x" * 70000), "longer than"),
        (b"HTTP/1.1 200 OK\r\nContent-Length: 4\r\n\r\n74", "cut off"),
        (b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\n74\r\n", "cut off"),
        (b"/TST5 meter\r\n", "not HTTP"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_answer_is_a_complaint_and_the_next_one_counts(bad, cause):
    answers = itertools.chain([bad], itertools.repeat((200, 7400)))
    with web_server(lambda request: next(answers)) as place, polling(place) as watched:
        assert cause in (complaint := watched.next()) and "secret" not in complaint
        assert watched.next() == Reading(7400)


def test_connection_that_the_meter_has_dropped_costs_no_reading():
    answer = b"HTTP/1.1 200 OK\r\nContent-Length: 1\r\n\r\n5"
    with web_server(lambda request: answer) as place, polling(place) as watched:
        assert [watched.next() for _ in range(3)] == [Reading(5)] * 3


def test_answer_that_trickles_in_is_not_a_fresh_reading(monkeypatch):
    monkeypatch.setattr(web, "TIMEOUT_S", 0.2)

    def answer(request):
        request.wfile.write(b"HTTP/1.1 200 OK\r\n")
        for _ in range(6):
            time.sleep(0.05)
            request.wfile.write(b"Slow: yes\r\n")
        return b"\r\n5"

    with web_server(answer) as place, polling(place) as watched:
        assert isinstance(watched.next(), str)


@pytest.mark.parametrize(("name", "is_read"), [("127.0.0.1", True), ("another.invalid", False)])
def test_https_checks_the_name(tmp_path, name, is_read):
    tls, ca = device_tls(tmp_path, name)
    with (
        web_server(lambda _: (200, 5), tls) as place,
        polling(place, "https", ca_file=ca) as watched,
    ):
        news = watched.next()
    assert news == Reading(5) if is_read else "certificate is refused" in news


def test_homewizards_token_goes_only_to_a_device_that_the_authority_has_signed(tmp_path):
    tls, _ = device_tls(tmp_path, "p1dongle")
    other = tmp_path / "other.pem"
    other.write_text(certificates.new_authority().certificate_pem)
    requests = []
    with (
        web_server(requests.append, tls) as place,
        Watched(kind="homewizard", token="AB", ca_file=str(other), **place) as watched,
    ):
        assert "check ca_file" in watched.next()
    assert requests == []


def test_homewizard_with_its_api_off_names_the_switch():
    refusal = (403, {"error": {"id": 202, "description": "API not enabled"}})
    with web_server(lambda _: refusal) as place, Watched(kind="homewizard", **place) as watched:
        assert "switch on Local API" in watched.next()


def decoding():
    decode = Watched(kind="homewizard", host="127.0.0.1").settings.decoder()
    return lambda document, now_s=100: decode(json.dumps(document).encode(), now_s)


def test_homewizards_repeat_of_a_telegram_is_no_new_reading():
    decode, slow = decoding(), homewizard(1) | {"smr_version": 42}
    assert [now_s for now_s in range(100, 120) if decode(slow, now_s)] == [100, 109, 118]
    assert all(decode(homewizard(1), now_s) for now_s in range(120, 125))
    assert [now_s for now_s in range(200, 225) if decode(homewizard(2), now_s)] == [200]
    with pytest.raises(ValueError, match="check its P1 cable"):
        decode(homewizard(2), 226)
    assert (
        decode(homewizard(2) | {"timestamp": "2025-01-06T18:00:27"}, 227).total_w == EXPORT.total_w
    )


def test_homewizards_kwh_meters_give_the_current_that_warms_the_fuse():
    one = {"power_w": 123, "voltage_v": 230, "current_a": 1.5, "apparent_current_a": 1.6}
    assert decoding()(one).channels == Sample(123, [], [1.6]).channels
    three = homewizard(2) | {"apparent_current_l2_a": 7.5}
    assert decoding()(three).phase_a == [-7, 7.5, -6]


def test_homewizard_without_power_is_a_complaint():
    with pytest.raises(ValueError, match="no power"):
        decoding()({"wifi_strength": 100, "active_liter_lpm": 7.2})
