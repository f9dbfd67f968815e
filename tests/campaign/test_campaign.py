import numpy as np
import pytest

from lowtide_aggregator.control.ledger import Ledger
from lowtide_hil.rig import Charger, Rig
from tests.campaign.campaign import STEP_S, Broken, Schedule


@pytest.mark.parametrize("seed", [*range(36), 415, 750, 875, 1350])
def test_limit_holds_and_site_recovers_on_the_decision_code(seed):
    assert Schedule(seed).run().longest_step_excess_s <= STEP_S


@pytest.mark.parametrize("seed", range(3))
def test_limit_holds_and_site_recovers_on_micropython_boards(seed):
    assert Schedule(seed, Rig).run().longest_step_excess_s <= STEP_S


def forget_old_grants(monkeypatch):
    monkeypatch.setattr(Ledger, "held_w", lambda ledger, now_s: ledger.grant_w)


def forget_fallbacks(monkeypatch):
    monkeypatch.setattr(Ledger, "floor_w", lambda ledger, *_: np.zeros_like(ledger.grant_w))
    monkeypatch.setattr(Charger, "fallback_w", 0)


@pytest.mark.parametrize("take_out", [forget_old_grants, forget_fallbacks])
def test_campaign_fails_without_lease_accounting(monkeypatch, take_out):
    schedules = [Schedule(seed) for seed in range(40)]
    take_out(monkeypatch)
    with pytest.raises(Broken, match="limit is exceeded"):
        for schedule in schedules:
            schedule.run()
