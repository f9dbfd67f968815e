import sys

import numpy as np
import opendssdirect
import pytest
from pytest import approx

from lowtide_aggregator.cli import main
from lowtide_aggregator.errors import InputError
from lowtide_hil.study.neighbourhood import household_curve, neighbourhood
from lowtide_hil.study.paper import grid
from lowtide_hil.study.paper.cases import BUS_37, BUS_123, Case, Feeder, trial
from lowtide_hil.study.paper.powerflow import Network, find_script

STREET = """
New Circuit.street basekv=11
New Transformer.head buses=[sourcebus low] kvs=[11 0.4] kvas=[100 100] xhl=2
New Line.cable bus1=low bus2=end r1=0.02 x1=0.005 r0=0.02 x0=0.005
New Load.homes bus1=end kv=0.4 kw=52 pf=1
Solve
Export Voltages
"""


@pytest.fixture
def street(tmp_path):
    (tmp_path / "street.dss").write_text(STREET)
    return tmp_path / "street.dss"


def directly(script, shape, head):
    """A day in OpenDSS's own daily mode, with none of our code."""
    dss = opendssdirect.NewContext()
    dss.Basic.AllowChangeDir(False)
    dss(f'Redirect "{script}"')
    dss("Set MaxIterations=100 MaxControlIter=100\nSolve")
    dss(f"New LoadShape.day npts=96 minterval=15 mult={shape.tolist()}")
    dss("BatchEdit Load..* daily=day\nSet mode=daily stepsize=15m number=1 controlmode=static")
    rows = []
    for _ in shape:
        dss("Solve")
        lowest_pu = []
        for load in dss.Loads:
            volts, phases = np.array(dss.CktElement.Voltages()).view(complex), load.Phases()
            across = volts - (np.roll(volts, 1) if load.IsDelta() else volts[-1])
            rated_kv = load.kV() / (3**0.5 if phases == 3 and not load.IsDelta() else 1)
            lowest_pu.append(np.abs(across[:phases]).min() / 1000 / rated_kv)
        dss.Transformers.Name(head)
        loading = np.hypot(*dss.Circuit.TotalPower()) / dss.Transformers.kVA()
        rows.append((min(lowest_pu), loading, dss.Circuit.Losses()[0] / 1000))
    return np.array(rows).T


@pytest.mark.parametrize(
    ("feeder", "spot_kw", "head"), [(BUS_37, 2457, "subxf"), (BUS_123, 3490, "reg1a")]
)
def test_no_car_case_equals_opendss_run_directly(shared, feeder, spot_kw, head):
    script = find_script(shared / "data/ieee-feeders", feeder.file)
    shape = np.roll(household_curve(), 48)
    flow = Network(script).solve(shape * spot_kw, np.zeros(96))
    lowest_pu, loading, losses_kw = directly(script, shape, head)
    assert flow.lowest_pu == approx(lowest_pu, abs=1e-4)
    assert flow.loading == approx(loading, rel=1e-3)
    assert flow.losses_kw == approx(losses_kw, rel=1e-3)


def test_cars_keep_their_power_as_the_ungrounded_feeder_sags(shared):
    network = Network(find_script(shared / "data/ieee-feeders", BUS_37.file))
    flow = network.solve(np.zeros(2), np.array([0.0, 5000]))
    assert flow.lowest_pu[1] < 0.93
    assert flow.loading[1] * 2500 > 5000 + flow.losses_kw[1]


def test_cars_load_the_feeder_like_the_same_power_in_homes(street):
    flow = Network(street).solve(np.array([60.0, 20]), np.array([0.0, 40]))
    assert flow.loading * 100 == approx(60 + flow.losses_kw, rel=1e-3)
    assert flow.lowest_pu[0] == approx(flow.lowest_pu[1], abs=1e-4)


def test_nothing_is_written_beside_the_script_or_in_the_working_folder(street, monkeypatch):
    monkeypatch.chdir(street.parent)
    Network(street).solve(np.ones(1), np.ones(1))
    assert list(street.parent.iterdir()) == [street]


def test_control_lets_a_street_host_more_cars(street, monkeypatch):
    monkeypatch.setattr(grid, "SAMPLE_CARS", 20)
    monkeypatch.setattr(grid, "DAYS", 1)
    feeder = Feeder("street", 40, 72, street.name)
    day = trial("street", neighbourhood(40, 20, 1), Case(feeder, 0.3, 1, 577).published)
    (figures,) = grid.grid_view(feeder, Network(street), [day], None).figures.values()
    assert figures["limits"] == {"lowest_pu": 0.95, "loading": 1}
    hosted = figures["hosted_share"]
    assert 0.1 < hosted["uncontrolled"] < hosted["auto"] <= hosted["optimum"]
    losses = {name: each["losses_kwh"] for name, each in figures["days"].items()}
    assert losses["no cars"] < losses["street, optimum"] < losses["street, uncontrolled"]


def test_a_broken_script_is_refused_with_opendss_reason(street):
    street.write_text(STREET + "Redirect missing.dss\n")
    with pytest.raises(InputError, match="street.dss.*missing.dss"):
        Network(street)


def test_a_folder_without_the_feeders_is_refused_before_the_study(tmp_path, capsys):
    assert main(["paper", "--out", str(tmp_path / "out"), "--feeders", str(tmp_path)]) == 2
    assert "has no ieee37.dss" in capsys.readouterr().err


def test_a_missing_extra_is_named(street, monkeypatch):
    monkeypatch.setitem(sys.modules, "opendssdirect", None)
    with pytest.raises(InputError, match="`grid` extra"):
        Network(street)
