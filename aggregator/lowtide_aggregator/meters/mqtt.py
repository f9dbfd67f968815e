"""Any meter that publishes a bare number, or JSON with all its values in one message."""

from lowtide_aggregator.meters.paths import Paths
from lowtide_aggregator.meters.subscription import Decoder, Subscription


class Settings(Subscription, Paths):
    def decoder(self) -> Decoder:
        return lambda topic, payload, now_s: self.decode(payload)
