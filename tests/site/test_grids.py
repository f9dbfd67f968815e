"""Sites with split phase, or with no neutral."""

import pytest

from lowtide_aggregator.cli import main
from lowtide_aggregator.control.ratings import Charger
from lowtide_aggregator.errors import InputError
from lowtide_aggregator.site import Site, create, tree


def made(path, grid):
    return create(path, host="127.0.0.1", limit_kw=100, grid=grid)


@pytest.mark.parametrize(("grid", "volts"), [("split-phase", 120), ("no-neutral", 230)])
def test_grid_brings_its_usual_voltage(tmp_path, grid, volts):
    assert main(["init", str(tmp_path), "--grid", grid]) == main(["check", str(tmp_path)]) == 0
    limit = Site.open(tmp_path).config.control_limit
    assert (limit.grid, limit.volts) == (grid, volts)
    (tmp_path / "site.toml").write_text(f'[site]\ngrid = "{grid}"\n[limit]\nkw = 9')
    assert Site.open(tmp_path).config.site.volts == volts


def test_split_phase_refuses_the_voltage_between_its_lines(tmp_path):
    (tmp_path / "site.toml").write_text('[site]\ngrid = "split-phase"\nvolts = 240')
    with pytest.raises(InputError, match="volts is 240: .* line to neutral"):
        Site.open(tmp_path)


@pytest.mark.parametrize(("grid", "phases"), [("split-phase", (1, 3)), ("no-neutral", (2,))])
def test_connection_that_the_grid_lacks_is_refused(tmp_path, grid, phases):
    with pytest.raises(InputError, match="--phases 1,2"):
        made(tmp_path, grid).enrol(Charger("a", phases=phases))


def test_enrolment_without_a_neutral_is_stored_so(tmp_path):
    made(tmp_path, "no-neutral").enrol(Charger("a", phases=(2, 3)))
    charger = Site.open(tmp_path).board("a").charger
    assert (charger.neutral, charger.step_w) == (False, 230)


def test_check_warns_of_a_board_that_was_enrolled_for_another_grid(tmp_path, capsys):
    made(tmp_path, "three-phase").enrol(Charger("a", phases=(1, 2, 3)))
    (tmp_path / "site.toml").write_text('[site]\ngrid = "no-neutral"\n[limit]\nkw = 9')
    assert main(["check", str(tmp_path)]) == 0
    assert "board a is enrolled for another grid" in capsys.readouterr().out


@pytest.mark.parametrize(("grid", "step_w"), [("split-phase", 240), ("no-neutral", 398)])
def test_invited_site_is_on_all_the_grids_lines_and_must_have_that_grid(tmp_path, grid, step_w):
    parent, out = made(tmp_path / "parent", grid), tmp_path / "annex.json"
    text = parent.settings_path.read_text()
    parent.settings_path.write_text(text.replace("# phase_a = 25", "phase_a = 25"))
    terms = ["--max-kw", "9", "--fallback-kw", str(10 * step_w / 1000), "--out", str(out)]
    assert main(["boards", str(parent.path), "invite", "annex", *terms]) == 0
    charger = parent.board("annex").charger
    assert (charger.step_w, charger.fallback_a) == (step_w, 10)

    child, rest = made(tmp_path / "child", grid), '[limit]\nkw = 9\n[broker]\nkind = "mosquitto"\n'
    child.settings_path.write_text(rest)
    with pytest.raises(InputError, match=f'give "{grid}", as the parent has'):
        tree.join(child.path, out)
    child.settings_path.write_text(f'[site]\ngrid = "{grid}"\n' + rest)
    child = tree.join(child.path, out)
    child.enrol(Charger("a", 32, 10, (1, 2), charger.volts))
    with pytest.raises(InputError, match="the parent's budget"):
        child.enrol(Charger("a", 32, 11, (1, 2), charger.volts))
