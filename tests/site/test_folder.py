import os
import re
import stat
from pathlib import Path

import pytest

from lowtide_aggregator import files
from lowtide_aggregator.cli import main
from lowtide_aggregator.control.ratings import Charger, Limit
from lowtide_aggregator.errors import InputError, LowtideError
from lowtide_aggregator.site import Site, Wifi, create, machine


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def site(tmp_path):
    return create(tmp_path / "garage", host="127.0.0.1", timezone="Europe/Oslo")


@pytest.mark.parametrize("exists", [False, True])
def test_init_makes_a_private_site_that_works_as_written(tmp_path, exists):
    folder = tmp_path / 'Bjørn\'s "$kw" garage'
    if exists:
        folder.mkdir(0o755)
    assert main(["init", str(folder)]) == 0
    assert main(["check", str(folder)]) == 0
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700
    assert {stat.S_IMODE(path.stat().st_mode) for path in folder.iterdir()} == {0o600}
    config = Site.open(folder).config
    assert (config.site.name, config.meter) == (folder.name, None)
    assert config.control_limit == Limit(7400, None, 230)
    assert (config.broker.port, config.broker.plain_port) == (8883, None)


def test_every_commented_key_works_once_uncommented(site):
    path = site.path / "site.toml"
    text = re.sub(r"(?m)^# (\w+ = |\[[\w.]+\]$)", r"\1", path.read_text())
    path.write_text(text.replace("https = false", "https = true"))
    config = Site.open(site.path).config
    assert config.meter and config.circuit["garage"].meter
    assert config.chain("carport") == ["carport", "garage"]
    assert (config.limit.phase_a, config.broker.plain_port) == (25, 1883)
    assert config.web.key == str(site.path / "privkey.pem")


def test_init_overwrites_nothing(site, tmp_path, capsys):
    before = contents(tmp_path)
    for path in (site.path, tmp_path, site.path / "site.toml", site.path / "site.toml" / "below"):
        assert main(["init", str(path)]) == 2
    assert "is already a site" in capsys.readouterr().err
    assert contents(tmp_path) == before


@pytest.mark.parametrize("exists", [False, True])
def test_init_on_a_full_disk_leaves_nothing(tmp_path, monkeypatch, exists):
    real = os.replace

    def replace(source, target):
        if Path(target).name == "site.toml":
            raise OSError(28, "No space left on device")
        real(source, target)

    monkeypatch.setattr(os, "replace", replace)
    with pytest.raises(LowtideError, match="No space left"):
        create(tmp_path if exists else tmp_path / "new")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    "flags", [["--host", "a b"], ["--timezone", "Oslo"], ["--limit-kw", "nan"], ["--limit-kw", "0"]]
)
def test_init_names_a_bad_flag(tmp_path, capsys, flags):
    assert main(["init", str(tmp_path / "new"), *flags]) == 2
    assert flags[0] in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == []


def test_site_without_a_clear_address_asks_for_one(tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "lan_address", lambda: None)
    with pytest.raises(InputError, match=r"\[broker\]: host is missing"):
        create(tmp_path).broker_host()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[site]\nvolt = 230", r'\[site\]: unknown key "volt": did you mean volts\?'),
        ("[limits]\nkw = 5", r'unknown key "limits": did you mean limit\?'),
        ('[limit]\nkw = "7"', r'\[limit\]: kw is "7": give a number .* without quotes'),
        ("[limit]\nkw = nan", "kw is NaN"),
        ("[limit]\nkw = true", "kw is true"),
        ("[limit]\nkw = -1", "kw is -1: give a number from 0.1"),
        ("[limit]\nkw = 7,4", "line 2.*numbers like 7.4"),
        ("[[limit]]\nkw = 7", "single brackets"),
        ("", "kw is missing: with no meter"),
        ("[site]\nslot_s = 7", "slot_s is 7: .* divides a day"),
        ("[site]\nslot_s = 1", "from 2 to 3600"),
        ('[site]\ntimezone = "../x"', "timezone is .*Europe/Oslo"),
        ('[site]\ntimezone = "Europe"', "timezone is"),
        ('[site]\npolicy = "paper"\nbeta = 0.02', "offset is missing"),
        ('[broker]\nkind = "other"', 'give one of "embedded", "mosquitto"'),
        ('[broker]\nhost = "192.168.1.300"', "host is"),
        ('[broker]\nhost = "0.0.0.0"', "host is"),
        ('[broker]\nbind = "a\\nallow_anonymous true"', "bind is"),
        ("[broker]\nplain_port = 8883", "plain_port is 8883"),
        ("[broker]\nport = 8080", r"\[web\]: port"),
        ('[web]\nhttps = true\ncertificate = "a.pem"', "key is missing"),
        ('[web]\nurl = "example.org"', "url is"),
        ('[home_assistant]\nprefix = "lowtide"', "prefix is"),
        ('[meter]\nkind = "abacus"', r"\[meter\]: kind is"),
        ('[meter]\nkind = "mqtt"\nincludes_chargers = true\ntopic = "lowtide/call"', "topic is"),
        ("meter = 1", "single brackets"),
        ("format = 2", "upgrade lowtide"),
        pytest.param("#" * (files.TOML_BYTES + 1), "exceeds 256 KiB", id="large"),
    ],
)
def test_bad_setting_is_refused_with_its_file_key_and_cure(tmp_path, text, message):
    (tmp_path / "site.toml").write_text(text)
    with pytest.raises(InputError, match=f"site.toml.*{message}"):
        Site.open(tmp_path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_settings_saved_on_windows_read_the_same(site, encoding):
    path = site.path / "site.toml"
    path.write_text(path.read_text(), encoding, newline="\r\n")
    assert Site.open(site.path).config == site.config


@pytest.mark.parametrize(
    "name", ["ca.pem", "gateway.pem", "gateway.key", "secrets.json", "roster.json"]
)
@pytest.mark.parametrize("damage", [lambda p: p.write_bytes(p.read_bytes()[:20]), Path.unlink])
def test_check_names_a_damaged_or_missing_file(site, capsys, name, damage):
    damage(site.path / name)
    assert main(["check", str(site.path)]) == 2
    assert re.search(f"{name} .*backup", capsys.readouterr().err)


def test_check_warns_of_what_is_allowed_but_unwise(site, capsys):
    site.enrol(Charger("a", fallback_a=6))
    (site.path / "site.toml").write_text(
        "[limit]\nkw = 20\nbase_peak_kw = 0\n"
        '[meter]\nkind = "mqtt"\ntopic = "m"\nincludes_chargers = true\n'
        '[broker]\nkind = "mosquitto"\nplain_port = 1883'
    )
    assert main(["check", str(site.path)]) == 0
    said = capsys.readouterr().out
    for warning in ("base_peak_kw is 0", "meter cannot log in", "in clear", "out of date"):
        assert warning in said
    main(["mosquitto", str(site.path)])
    main(["check", str(site.path)])
    assert "out of date" not in capsys.readouterr().out


@pytest.mark.parametrize("name", ["Anna\u00a0iPhone", "Shed 👩\u200d🔧"])
def test_wifi_name_may_have_a_no_break_space_or_a_joined_emoji(site, name):
    site.set_wifi(name, "")
    assert site.wifi() == Wifi(name, "")


def test_wifi_is_kept_outside_site_toml_and_out_of_messages(site):
    assert site.wifi() is None
    site.set_wifi('Café "5"', "back\\slash 🔑")
    assert Site.open(site.path).wifi() == Wifi('Café "5"', "back\\slash 🔑")
    assert "slash" not in (site.path / "site.toml").read_text() + repr(site.wifi())
    (site.path / "wifi.toml").write_text('name = "home"\npassword = 12345678')
    with pytest.raises(InputError, match="wifi.toml: password") as refusal:
        site.wifi()
    assert "12345678" not in str(refusal.value)
