import numpy as np
import pytest

from lowtide_aggregator.control.ledger import Ledger
from lowtide_hil.rig import Rig
from tests.campaign.campaign import STEP_S, Broken, Schedule


@pytest.mark.parametrize("seed", range(40))
def test_limit_holds_and_site_recovers_on_the_decision_code(seed):
    assert Schedule(seed).run().longest_step_excess_s <= STEP_S


@pytest.mark.parametrize("seed", range(3))
def test_limit_holds_and_site_recovers_on_micropython_boards(seed):
    assert Schedule(seed, Rig).run().longest_step_excess_s <= STEP_S


@pytest.mark.parametrize(
    "name, without",
    [
        ("held_w", lambda ledger, now_s: ledger.grant_w),
        ("floor_w", lambda ledger, *_: np.zeros_like(ledger.grant_w)),
    ],
    ids=["old grants", "fallbacks"],
)
def test_campaign_fails_without_lease_accounting(monkeypatch, name, without):
    monkeypatch.setattr(Ledger, name, without)
    with pytest.raises(Broken, match="limit is exceeded"):
        for seed in range(40):
            Schedule(seed).run()
