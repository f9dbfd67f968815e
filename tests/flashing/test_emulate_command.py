import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from lowtide_aggregator import cli
from tests.support.brokers import wait_until


@contextmanager
def emulating(tmp_path, flags, redirect=""):
    """Gives the process, and a function that waits until it has said some words."""
    log, lowtide = tmp_path / "log", Path(sys.executable).with_name("lowtide")
    command = ["sh", "-c", f'exec "$0" emulate {flags} {redirect}', lowtide]
    with (
        log.open("w") as said,
        subprocess.Popen(command, stdin=subprocess.PIPE, stdout=said, stderr=said, bufsize=0) as it,
    ):
        try:
            yield (
                it,
                lambda words, times=1: wait_until(lambda: log.read_text().count(words) == times),
            )
        finally:
            it.terminate()


@pytest.mark.parametrize(
    ("flags", "draw"),
    [
        ("--phases 3", "21.6 kW"),
        ("--phases 3 --car-phases 2 --volts 200 --car-overdraw 1.25 --car-kw 22", "16.0 kW"),
        ("--car-taper-pct 50 --car-kwh 10 --car-min-a 8 --ammeter 1.1", "2.7 kW"),
    ],
)
def test_flags_shape_what_the_car_draws(tmp_path, flags, draw):
    with emulating(tmp_path, flags) as (_, await_words):
        await_words(f"The car draws {draw}")


def test_typed_lines_move_the_car_and_a_bad_one_ends_nothing(tmp_path):
    with emulating(tmp_path, "--charger contact --car-kwh 0") as (emulate, await_words):
        await_words("No car")
        for line, words, times in [
            (b"plug 12", "needs 12.0 kWh", 1),
            (b"plug", "plugged in already", 1),
            (b"unplug", "No car", 2),
            (b"plug nan", "give 0 to 66 kWh", 1),
            (b"\xff drive", "is no command", 1),
            (b"plug", "needs 12.0 kWh", 2),
        ]:
            emulate.stdin.write(line + b"\n")
            await_words(words, times)


@pytest.mark.parametrize("redirect", ["<&-", "</dev/null"])
def test_it_runs_on_without_standard_input(tmp_path, redirect):
    with emulating(tmp_path, "", redirect) as (emulate, await_words):
        await_words("The car draws 7.2 kW")
        with pytest.raises(subprocess.TimeoutExpired):
            emulate.wait(1)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--phases 4", "--phases is 4: give 1 to 3"),
        ("--car-phases 0", "--car-phases is 0: give 1 to 3"),
        ("--car-overdraw nan", "--car-overdraw is nan"),
        ("--car-kwh 70", "give 0 to 66"),
        ("--charger port --volts 240", "--volts needs an emulated charger"),
        ("--charger contact --ammeter 1.1", "measures nothing"),
    ],
)
def test_bad_flag_is_named_with_its_cure(capsys, flags, words):
    assert cli.main(["emulate", *flags.split()]) == 2
    assert words in capsys.readouterr().err
