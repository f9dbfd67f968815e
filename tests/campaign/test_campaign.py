import numpy as np
import pytest

from lowtide_aggregator.control.limit.ledger import Ledger
from lowtide_hil.rig import Charger, Rig
from tests.campaign.campaign import FAULTS_FROM_S, FAULTS_TO_S, STEP_S, Broken, Schedule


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


def with_a_long_partition(seed):
    schedule = Schedule(seed)
    schedule.events[FAULTS_FROM_S].append(lambda: schedule.site.boards[0].cut_link())
    schedule.events[FAULTS_TO_S].append(lambda: schedule.site.boards[0].restore_link())
    schedule.troubled.append((FAULTS_FROM_S, FAULTS_TO_S + 45))
    return schedule


@pytest.mark.parametrize("take_out", [forget_old_grants, forget_fallbacks])
def test_campaign_fails_without_lease_accounting(monkeypatch, take_out):
    for seed in range(40):
        schedule = with_a_long_partition(seed)
        with monkeypatch.context() as patch:
            take_out(patch)
            try:
                schedule.run()
            except Broken as error:
                if "limit is exceeded" in str(error):
                    break
    else:
        pytest.fail("the limit held in every schedule")
    with_a_long_partition(seed).run()
