import re
from functools import reduce
from operator import xor

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lowtide_hil.rig.devices.car import Car
from lowtide_hil.rig.devices.openevse import OpenEvse


def frames(evse):
    found = re.findall(rb"(\$[^^]*)\^(..)\r", evse.take_output())
    assert all(reduce(xor, body) == int(checksum, 16) for body, checksum in found)
    return [body.decode() for body, _ in found]


def send(evse, command):
    evse.take_output()
    evse.receive(command.encode() + b"\r")
    return frames(evse)


def ask(evse, command):
    return send(evse, command)[0]


def charging(car=None, **options):
    evse = OpenEvse(**options)
    evse.plug(car or Car(20000))
    evse.take_output()
    return evse


@pytest.mark.parametrize(
    ("sent", "reply"),
    [
        (b"$GS^30\r", b"$OK 01 0 01 0200^12\r"),
        (b"$SC 16 V :01^7E\r", b"$OK 16 :01^1C\r"),
        (b"$SC 16 V :01^7F\r", b"$NK^21\r"),
        (b"$GS*BE\r", b"$OK 01 0 01 0200^12\r"),
        (b"noise$G$XX\r\n", b"$NK^21\r"),
        (b"$GV 1 2 3 4 5 6 7 8 9 0\r", b"$NK^21\r"),
    ],
)
def test_frames_match_the_vectors_byte_by_byte(sent, reply):
    evse = OpenEvse()
    evse.take_output()
    for byte in sent:
        evse.receive(bytes([byte]))
    assert evse.take_output().startswith(reply)


def test_command_over_32_bytes_vanishes():
    assert send(OpenEvse(), "$GV " + "x" * 27) == ["$OK 8.2.3 5.2.1"]
    assert send(OpenEvse(), "$GV " + "x" * 28) == []


def test_boot_and_plug_are_announced_with_text_between_frames():
    evse = OpenEvse()
    assert frames(evse) == ["$AT 00 00 0 0200", "$AB 00 8.2.3", "$AT 01 01 32 0200"]
    evse.plug(Car(1000))
    assert re.fullmatch(
        rb"\$AT 02 02 32 0700\^..\r\nrelayCloseMs.*\r\n\$AT 03 03 32 0540\^..\r",
        evse.take_output(),
        re.DOTALL,
    )


def test_current_takes_effect_at_once_and_is_announced_after_the_reply():
    evse = charging()
    assert send(evse, "$SC 16 V") == ["$OK 16", "$AT 03 03 16 0540"]
    assert (ask(evse, "$GG"), evse.draw_w, evse.eeprom_writes) == ("$OK 16000 230000", 3680, 0)


@pytest.mark.parametrize(("amps", "reply"), [(0, "$NK 6"), (40, "$NK 20"), (266, "$OK 10")])
def test_current_out_of_range_is_clamped_and_applied(amps, reply):
    evse = charging()
    send(evse, "$SC 20")
    assert ask(evse, f"$SC {amps} V") == reply
    assert evse.offered_a == int(reply[4:])


def test_stored_current_wears_the_eeprom_and_alone_survives_a_reboot():
    evse = charging()
    for command in ("$SC 20", "$SC 20", "$SC 8 V", "$FS"):
        send(evse, command)
    assert (ask(evse, "$GC"), evse.eeprom_writes) == ("$OK 6 32 8 20", 2)
    assert "$AB 00 8.2.3" in send(evse, "$FR")
    assert evse.draw_w == 20 * 230


def test_hardware_ceiling_is_written_once():
    evse = charging()
    assert [ask(evse, "$SC 16 M"), ask(evse, "$SC 32 M")] == ["$OK 16", "$NK 16"]
    assert ask(evse, "$SC 32") == "$NK 16"


def test_sleep_shows_plugs_only_in_the_flags():
    evse = charging()
    assert send(evse, "$FS") == ["$OK", "$AT fe 03 32 0540"]
    assert (ask(evse, "$GS"), ask(evse, "$GG")) == ("$OK fe 0 03 0500", "$OK 0 230000")
    evse.unplug()
    assert frames(evse) == ["$AT fe 03 32 0200"]


@pytest.mark.parametrize(
    ("command", "response_s", "drawn_s"), [("$FS", 2, 2), ("$FS", 9, 3), ("$FD", 9, 0)]
)
def test_relay_waits_for_the_car_only_in_sleep_and_for_three_seconds(command, response_s, drawn_s):
    evse = charging(Car(20000, response_s=response_s))
    evse.advance(20)
    send(evse, command)
    assert evse.advance(60) == 7200 * drawn_s
    assert not evse.contactor_closed


def test_disabled_controller_misses_the_plug():
    evse = OpenEvse()
    send(evse, "$FD")
    evse.plug(Car(1000))
    assert (ask(evse, "$GS"), ask(evse, "$G0")) == ("$OK ff 0 01 0200", "$OK 2")
    assert [frame[:6] for frame in send(evse, "$FE")] == ["$OK", "$AT 02", "$AT 03"]


def test_energy_is_exact_in_a_step_in_which_the_car_fills():
    evse = charging(Car(1001))
    assert evse.advance(900) == 1001 * 3600
    assert (ask(evse, "$GU"), ask(evse, "$GS")) == ("$OK 3603600 0", "$OK 02 501 02 0500")
    evse.unplug()
    assert ask(evse, "$GU") == "$OK 3603600 1001"
    evse.plug(Car(5))
    assert ask(evse, "$GU") == "$OK 0 1001"


@pytest.mark.parametrize(("build", "counted_ws"), [(False, 38400), (True, 115200)])
def test_energy_is_an_estimate_from_one_phase_and_a_set_voltage(build, counted_ws):
    evse = charging(Car(9000, max_w=22000), max_a=16, phases=3, three_phase_build=build)
    send(evse, "$SV 240000")
    assert evse.advance(10) == 110400
    assert (ask(evse, "$GG"), ask(evse, "$GU")) == ("$OK 16000 240000", f"$OK {counted_ws} 0")


def missed():
    evse = charging()
    send(evse, "$SC 16 V")
    send(evse, "$SY 30 0")
    assert evse.advance(40) == 230 * (16 * 30 + 6 * 10)
    return evse


def test_missed_heartbeat_cannot_stop_charging_and_refuses_pulses():
    evse = missed()
    assert (ask(evse, "$SY"), evse.offered_a) == ("$NK 30 0 2", 6)


@pytest.mark.parametrize(
    ("command", "reply", "amps"),
    [("$SY 165", "$OK 30 0 1", 32), ("$SY 0 0", "$OK 0 0 0", 32), ("$SY 30 0", "$OK 30 0 0", 6)],
)
def test_only_setting_the_heartbeat_again_clears_a_miss_without_a_jump(command, reply, amps):
    evse = missed()
    assert (ask(evse, command), evse.offered_a) == (reply, amps)


def test_pulses_and_unsupervised_time_cause_no_miss():
    evse = charging()
    for _ in range(3):
        send(evse, "$SY 30 6")
        evse.advance(30)
        evse.advance(900, supervised=False)
        assert ask(evse, "$SY") == "$OK 30 6 0"
    assert evse.eeprom_writes == 2


def test_heartbeat_over_65_seconds_overflows():
    evse = charging()
    send(evse, "$SY 70 6")
    evse.advance(5)
    assert evse.offered_a == 6


def test_quiet_sleep_is_a_miss_on_waking():
    evse = charging()
    send(evse, "$SY 30 6")
    send(evse, "$FS")
    evse.advance(60)
    assert ask(evse, "$GY") == "$OK 30 6 0"
    send(evse, "$FE")
    assert (ask(evse, "$GY"), evse.offered_a) == ("$OK 30 6 2", 6)


@pytest.mark.parametrize(("fault", "flags", "amps_after"), [(0x06, "0500", 10), (0x0A, "0502", 32)])
def test_fault_opens_the_relay_and_cooling_restores_the_stored_current(fault, flags, amps_after):
    evse = charging()
    send(evse, "$SC 10 V")
    evse.fault(fault)
    assert (ask(evse, "$GS"), evse.advance(5)) == (f"$OK {fault:02x} 0 03 {flags}", 0)
    evse.clear_fault()
    assert (evse.offered_a, evse.contactor_closed) == (amps_after, True)


def test_welded_contactor_is_seen_only_awake_and_its_flag_outlasts_a_sleep():
    evse = charging()
    evse.welded = True
    send(evse, "$FS")
    evse.unplug()
    evse.advance(60)
    assert (ask(evse, "$GS"), evse.contactor_closed) == ("$OK fe 0 03 0200", True)
    send(evse, "$FE")
    evse.advance(1)
    assert ask(evse, "$GS") == "$OK 01 0 01 0200"
    evse.advance(1)
    assert ask(evse, "$GS") == "$OK 08 0 01 0202"
    send(evse, "$FS")
    assert ask(evse, "$GS") == "$OK fe 0 01 0202"


def test_fault_at_power_up_has_no_flag_and_sleep_wipes_it():
    evse = OpenEvse()
    evse.fault(0x09)
    assert "$AB 09 8.2.3" in send(evse, "$FR")
    replies = [ask(evse, command) for command in ("$GS", "$FS", "$GS", "$FE", "$GS")]
    assert replies[::2] == ["$OK 09 0 00 0200", "$OK fe 0 00 0200", "$OK 00 0 00 0200"]


def test_controller_without_a_heartbeat_has_the_same_protocol():
    evse = charging(has_heartbeat=False)
    replies = [ask(evse, command) for command in ("$GV", "$SY 20 6", "$GY")]
    assert (replies, evse.advance(60)) == (["$OK 8.2.0 5.2.1", "$NK", "$NK"], 7200 * 60)


def test_heartbeat_outlasts_a_reboot():
    evse = charging()
    send(evse, "$SY 20 6")
    evse.reboot()
    evse.advance(30)
    assert evse.offered_a == 6


def test_button_is_a_sleep_like_any_other():
    evse = charging()
    evse.press_button()
    assert (frames(evse), evse.draw_w) == (["$AT fe 03 32 0540"], 0)
    send(evse, "$FE")
    assert evse.draw_w == 7200


@pytest.mark.parametrize(("allows", "command"), [(True, "$FS"), (False, "$FE")])
def test_timer_undoes_a_command_within_a_second_but_not_the_button(allows, command):
    evse = charging()
    evse.set_timer(allows)
    send(evse, command)
    evse.advance(1)
    assert (evse.contactor_closed, int(ask(evse, "$GS")[-4:], 16) & 0x1000) == (allows, 0x1000)
    evse.press_button()
    evse.advance(60)
    assert evse.contactor_closed != allows


def test_unpowered_controller_is_silent_and_returns_enabled():
    evse = charging()
    send(evse, "$FS")
    evse.power(False)
    assert (send(evse, "$GS"), evse.advance(5)) == ([], 0)
    evse.power(True)
    assert evse.draw_w == 7200


def test_boot_lock_holds_until_cleared():
    evse = charging(boot_lock=True)
    assert (ask(evse, "$GS"), evse.advance(5)) == ("$OK 00 0 00 4200", 0)
    assert (ask(evse, "$SB"), evse.draw_w) == ("$OK 0", 7200)
    assert ask(OpenEvse(), "$SB") == "$NK"


def test_old_protocol_has_a_decimal_state_and_no_heartbeat():
    evse = charging(protocol="4.0.1")
    assert send(evse, "$FS") == ["$OK", "$ST fe"]
    replies = [ask(evse, command) for command in ("$GS", "$GC", "$GG", "$SY 30 6")]
    assert replies == ["$OK 254 0", "$OK 6 32", "$OK 0 -1", "$NK"]


COMMANDS = ["$FS", "$FE", "$FD", "$FR", "$SC 6 V", "$SC 20 V", "$SY 7 6", "$SY 66 8", "$SY 165"]


@settings(max_examples=100, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.sampled_from(COMMANDS), st.integers(0, 40))), st.integers(0, 6))
def test_one_long_step_equals_many_short_ones(script, response_s):
    cars = [Car(150, response_s=response_s, sleeps_after_s=30) for _ in range(2)]
    long, short = map(charging, cars)
    for command, seconds in script:
        assert send(long, command) == send(short, command)
        assert long.advance(seconds) == sum(short.advance(1) for _ in range(seconds))
        assert long.take_output() == short.take_output()
    assert len({(car.need_ws, car.starts, car.stops, car.asleep) for car in cars}) == 1
    assert cars[0].need_ws + cars[0].delivered_ws == 150 * 3600
