import itertools

import pytest
from hypothesis import given
from hypothesis import strategies as st
from paho.mqtt.client import topic_matches_sub

from lowtide_aggregator.mqtt.access import BURST, RATE_PER_S, RateLimit
from lowtide_aggregator.mqtt.filters import is_filter, is_topic, overlap

TOPICS = ["/".join(each) for n in (1, 2, 3, 4) for each in itertools.product("ab", repeat=n)]
filters = st.lists(st.sampled_from("ab+#"), min_size=1, max_size=3).map("/".join).filter(is_filter)


@given(filters, filters)
def test_filters_overlap_exactly_when_a_topic_matches_both(first, second):
    both = any(topic_matches_sub(first, t) and topic_matches_sub(second, t) for t in TOPICS)
    assert overlap(first, second) == both


@pytest.mark.parametrize("text", ["", "a/#/b", "a+", "a#", "a\nb", "a\0", "a" * 257, "\ud800"])
def test_malformed_filter_is_refused(text):
    assert not is_filter(text)
    assert not is_topic(text)


@given(st.lists(st.floats(0, 2), max_size=8))
def test_sender_gets_its_rate_and_no_more_and_takes_nothing_from_another(gaps_s):
    limit, times_s = RateLimit(), list(itertools.accumulate(gaps_s, initial=0))
    passed = sum(limit.allows("loud", now_s) for now_s in times_s for _ in range(BURST + 1))
    assert passed == pytest.approx(BURST + RATE_PER_S * times_s[-1], abs=1)
    assert limit.allows("quiet", times_s[-1])
