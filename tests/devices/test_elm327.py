import pytest

from lowtide_hil.rig.devices.car import Car
from lowtide_hil.rig.devices.elm327 import Elm327

CAR = Car(20750, battery_wh=45000)  # 58.5%


def ask(adapter, *commands):
    for command in commands:
        adapter.take_output()
        adapter.receive(command.encode() + b"\r")
    return adapter.take_output().decode()


def test_echo_ends_after_the_command_that_turns_it_off_and_returns_at_reset():
    adapter = Elm327(lambda: CAR)
    assert ask(adapter, "ATE0") == "ATE0\rOK\r\r>"
    assert ask(adapter, "at rv") == "12.6V\r\r>"
    assert ask(adapter, "ATZ", "ATI") == "ATI\rELM327 v1.5\r\r>"
    assert adapter.requests == 0


@pytest.mark.parametrize(
    ("commands", "reply"),
    [
        (["015B"], "SEARCHING...\r41 5B 95 \r\r>"),
        (["0100", "ATH1", "015B"], "7EA 03 41 5B 95 \r\r>"),
        (["ATSP6", "ATS0", "ATL1", "015B1", ""], "415B95\r\n\r\n>"),
        (["ATSP6", "ATS0", "ATH1", "0100"], "7E8064100BE3FA813\r7EA064100983A8013\r\r>"),
        (["0100", "ATSH7E0", "015B"], "NO DATA\r\r>"),
        (["0100", "ATSH7E2", "220101"], "62 01 01 08 ED 28 \r\r>"),
        (["ATSP7", "015B"], "CAN ERROR\r\r>"),
        (["ATSP6", "ATS0", "ATCRA7EA", "0100"], "4100983A8013\r\r>"),
        (["ATSP7", "ATCP17", "ATSHFC007B", "ATCRA17FE007B", "22028C"], "62 02 8C 92 \r\r>"),
        (["ATSP7", "ATSHFC007B", "ATCRA17FE007B", "22028C"], "CAN ERROR\r\r>"),
        (["ATXYZ"], "?\r\r>"),
        (["hello"], "?\r\r>"),
    ],
)
def test_reply_follows_the_settings(commands, reply):
    assert ask(Elm327(lambda: CAR), "ATE0", *commands) == reply


def test_silent_or_absent_car_gives_an_error_and_never_a_value():
    cars = [CAR]
    adapter = Elm327(lambda: cars[-1], asleep=True)
    assert ask(adapter, "ATE0", "015B") == "SEARCHING...\rUNABLE TO CONNECT\r\r>"
    adapter.asleep = False
    ask(adapter, "0100")
    adapter.asleep = True
    assert ask(adapter, "015B") == "NO DATA\r\r>"
    cars.append(None)
    assert ask(adapter, "015B") == "CAN ERROR\r\r>"
    assert adapter.requests == 4
