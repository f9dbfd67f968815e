import re
from fractions import Fraction

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lowtide_aggregator.errors import InputError
from lowtide_aggregator.flashing import flags, formula, settings
from lowtide_aggregator.flashing.chips import CHIPS, ESP32, ESP32_C3, ESP32_S3, PICO_W, recognise


def built(words, chip=ESP32, before=None):
    words = words.split()
    changes = flags.read(dict(zip(words[::2], words[1::2], strict=True)))
    return settings.build("c1", chip, 230, before or {}, changes)


@pytest.mark.parametrize(
    ("chip", "words", "message"),
    [
        (ESP32, "--max-a 100", "--max-a is '100': give a whole number from 6 to 80"),
        (ESP32, "--battery-kwh nan", "give 1 to 1000"),
        (ESP32, "--phases 1,1", "order of the terminals"),
        (ESP32, "--car-phases 4", "from 1 to 3"),
        (ESP32, "--car-min-a 5", "from 6 to 16"),
        (ESP32, "--first-kwh 0", "give 0.001 to 1000"),
        (ESP32, "--first-kwh 5000", "give 0.001 to 1000"),
        (ESP32, "--preheat-s 14401", "from 0 to 14400"),
        (ESP32, "--circuit a/b", "the name of a circuit"),
        (ESP32, "--ready-by 25:00", "such as 07:00"),
        (ESP32, "--soc-request ATZ", "hex bytes"),
        (ESP32, "--soc topic", "needs --soc-topic"),
        (ESP32, "--soc none --soc-key SOC", "--soc-key is for --soc topic, not none"),
        (ESP32, "--charger contact", "needs --max-a"),
        (ESP32, "--charger-pins 1,3", "cannot use pin 1"),
        (ESP32, "--button-pin 34", "cannot use pin 34"),
        (ESP32, "--led-pin LED", "cannot use pin LED"),
        (ESP32, "--relay-pin 14 --max-a 16", "cannot use pin 14"),
        (ESP32, "--led-pin 26", "pin 26 is taken by --charger-pins"),
        (ESP32, "--soc-setup ATSP7;hello", "give up to 16 commands"),
        (ESP32, "--soc-setup " + "ATS0;" * 17, "give up to 16 commands"),
        (ESP32, "--soc-setup ATSP7;ath1", "after ATH1: leave it out"),
        (ESP32, "--soc-setup ATPP0CON", "after ATPP0CON: leave it out"),
        (ESP32_S3, "--charger-pins 19,20", "cannot use pin 19"),
        (ESP32_S3, "--relay-pin 18 --max-a 16", "cannot use pin 18"),
        (ESP32_C3, "--button-pin 9", "cannot use pin 9"),
        (ESP32_C3, "--soc elm327", "has one free UART"),
        (PICO_W, "--led-pin 25", "cannot use pin 25"),
        (PICO_W, "--charger-pins 5,4", "no free UART on 5,4"),
        (PICO_W, "--soc-pins 8,9", "no free UART on 8,9: give one of 0,1 12,13 16,17"),
    ],
)
def test_bad_setting_names_its_flag_and_the_cure(chip, words, message):
    with pytest.raises(InputError, match=re.escape(message)):
        built(words, chip)


def test_pico_uarts_follow_the_rule_in_the_rp2_port():
    for (tx, rx), number in PICO_W.uarts.items():
        assert (tx & 3, rx & 3) == (0, 1)
        assert (tx + 4 & 8) >> 3 == (rx + 4 & 8) >> 3 == number
    swapped = built("--charger-pins 16,17 --soc-pins 8,9", PICO_W)
    assert (swapped["charger"]["uart"], swapped["soc"]["uart"]) == (0, 1)


def test_ready_by_takes_days_and_ranges_and_later_parts_win():
    assert built("--ready-by 7:00,sat-mon=09:30")["wishes"]["ready_by"] == [
        570,
        *[420] * 4,
        570,
        570,
    ]
    assert built("--ready-by none", before=built("--ready-by 07:00"))["wishes"] == {}


def test_wishes_about_the_car_last_until_they_are_withdrawn():
    before = built("--phases 1,2,3 --car-phases 1 --car-min-a 13")
    assert built("", before=before)["wishes"] == {"car_phases": 1, "car_min_a": 13}
    assert built("--car-phases none --car-min-a none", before=before)["wishes"] == {}


@pytest.mark.parametrize("wish", [{"first_wh": 0}, {"first_wh": 2.5}, {"guarantee": "yes"}])
def test_stored_wish_that_a_board_would_refuse_is_not_built_on(wish):
    before = built("--fallback-a 6 --first-kwh 1000")
    assert settings.is_sound(before, ESP32)
    assert not settings.is_sound(before | {"wishes": wish}, ESP32)


@pytest.mark.parametrize("grid", ["split-phase", "no-neutral"])
def test_car_phases_are_refused_where_two_lines_make_one_phase(grid):
    with pytest.raises(InputError, match="two lines make only one"):
        settings.build("c1", ESP32, 120, {}, flags.read({"--car-phases": "1"}), grid)


def test_board_from_before_preheating_gets_an_hour_and_keeps_what_it_is_given():
    before = built("--fallback-a 6")
    del before["preheat_s"]
    assert settings.is_sound(before, ESP32) and built("", before=before)["preheat_s"] == 3600
    assert built("", before=built("--preheat-s 0"))["preheat_s"] == 0


def test_contact_whose_current_changes_has_its_fallback_chosen_again():
    before = built("--charger contact --max-a 16 --fallback-a 16")
    assert built("--margin-s 60", before=before)["fallback_a"] == 16
    assert built("--max-a 10", before=before)["fallback_a"] is None


@pytest.mark.parametrize("chip", CHIPS.values(), ids=CHIPS)
@pytest.mark.parametrize("words", ["", "--soc-topic a", "--plug-pin {} --max-a 10 --soc elm327"])
def test_building_again_changes_nothing(chip, words):
    first = built(words.format(chip.plug_pin) + " --fallback-a 10", chip)
    assert settings.is_sound(first, chip)
    assert built("", chip, first) == first


@pytest.mark.parametrize(
    ("platform", "machine", "key"),
    [
        ("esp32", "Generic ESP32 module with SPIRAM with ESP32", "esp32"),
        ("esp32", "Generic ESP32S3 module with ESP32S3", "esp32-s3"),
        ("esp32", "Generic ESP32S3 module with Octal-SPIRAM with ESP32-S3", "esp32-s3"),
        ("esp32", "ESP32C3 module with ESP32C3", "esp32-c3"),
        ("esp32", "ESP32C3 module with ESP32-C3", "esp32-c3"),
        ("esp32", "Generic ESP32S2 module with ESP32-S2", None),
        ("rp2", "Raspberry Pi Pico 2 W with RP2350", "pico-2-w"),
        ("rp2", "Raspberry Pi Pico 2 W with RP2350-RISCV", "pico-2-w"),
        ("rp2", "Raspberry Pi Pico2 with RP2350", None),
    ],
)
def test_chip_is_known_by_the_name_that_micropython_gives(platform, machine, key):
    assert recognise(platform, machine) == CHIPS.get(key)


def test_adapter_gets_the_only_uart_of_a_c3_beside_a_contact():
    assert built("--charger contact --max-a 16 --soc elm327", ESP32_C3)["soc"]["uart"] == 1


def test_set_up_commands_are_read_as_people_write_them_and_can_be_withdrawn():
    changes = flags.read({"--soc-setup": "at sp 7; STCAFCP7E0,7E8;10 03;"})
    before = settings.build("c1", ESP32, 230, {}, changes)
    assert built("", before=before)["soc"]["setup"] == "ATSP7 STCAFCP7E0,7E8 1003"
    assert built("--soc-setup none", before=before)["soc"]["setup"] == ""


@pytest.mark.parametrize(
    "damage",
    [
        {"max_a": "32"},
        {"phases": [4]},
        {"battery_wh": 6e4},
        {"charger": {"kind": "other"}},
        {"soc": 5},
        {"soc": {"kind": "elm327", "divide": "x"}},
        {"wishes": {"target_pct": 101}},
        {"wishes": {"car_phases": 0}},
        {"preheat_s": -1},
    ],
)
def test_damaged_settings_from_a_board_are_not_built_on(damage):
    assert not settings.is_sound(built("--fallback-a 6") | damage, ESP32)


@given(st.binary(min_size=28, max_size=28))
def test_formula_gives_the_board_the_same_percentage(reply):
    a, b, c, d, *_, aa, ab = reply
    for text, percent in {
        "A*100/255": Fraction(a * 100, 255),
        "(c*256 + d) / 10": Fraction(c * 256 + d, 10),
        "B*0.4-2.5": Fraction(b * 2, 5) - Fraction(5, 2),
        "100-(AA*256+AB)/655.35": 100 - Fraction((aa * 256 + ab) * 100, 65535),
    }.items():
        terms = formula.parse(text)
        value = int.from_bytes(reply[terms["start"] :][: terms["length"]])
        assert Fraction(value * terms["multiply"] + terms["add"], terms["divide"]) == percent


@pytest.mark.parametrize("text", ["", "5", "A*B", "A+B", "A/0", "1/A", "A*256+C", "A**9", "f(A)"])
def test_formula_that_a_board_cannot_follow_is_refused(text):
    with pytest.raises(ValueError, match="linear formula"):
        formula.parse(text)


@given(st.sampled_from(flags.FLAGS), st.text(max_size=12) | st.text("AB0123,:=-*/(.", max_size=12))
def test_any_text_is_taken_or_refused_by_its_flags_name(flag, text):
    try:
        changes = flags.read({flag.name: text})
    except InputError as error:
        assert str(error).startswith(flag.name)
    else:
        assert getattr(changes, flag.section)
