"""The faults of a schedule. Each takes some boards, and returns its beginning and its end."""

import random
from functools import partial


class Faults:
    def __init__(self, rng, rig, meters):
        """`meters` has the `Meter` of each fuse that has one, by name."""
        self.lost_meters = set()
        self._random, self._rig, self._metered = rng, rig, list(meters)
        self._signal = None
        self._unpowered = []
        for name, meter in meters.items():
            meter.mount(lambda: rig.now_s)
            (rig.circuits[name] if name else rig).meter = partial(self._read, name, meter)

    @property
    def kinds(self):
        links = (self.meddle, self.meddle, self.partition, self.one_way, self.power_cut)
        return (*links, self.restart_aggregator, self.restart_broker, self.lose_meter)

    def signal(self, limit_w, until_s):
        """Lower the limit. Whoever sends the signal repeats it to a gateway that restarts."""
        self._signal = limit_w, until_s
        rig = self._rig
        if rig.aggregator and rig.now_s < until_s:
            rig.coordinator.supply.lower_limit(limit_w, rig.uptime_s + until_s - rig.now_s)

    def charge_now(self, board, is_on):
        if board not in self._unpowered:
            board.wish(now=is_on)

    def meddle(self, boards):
        rng = random.Random(self._random.random())
        rate, longest_s = rng.choice((0.1, 0.4, 0.9)), rng.choice((2, 10, 40))

        def meddler(topic, payload):
            if rng.random() > rate:
                return (0,)
            # No copy is a loss, one is a delay, and more are repeats, out of order.
            return [rng.randint(0, longest_s) for _ in range(rng.randint(0, 3))]

        return _with_meddler(boards, meddler)

    def one_way(self, boards):
        upward = self._random.random() < 0.5
        return _with_meddler(boards, lambda topic, _: () if ("/up/" in topic) == upward else (0,))

    def partition(self, boards):
        return (
            lambda: [board.cut_link() for board in boards],
            lambda: [board.restore_link() for board in boards],
        )

    def power_cut(self, boards):
        charger_too = self._random.random() < 0.5

        def cut():
            self._unpowered = boards
            for board in boards:
                board.cut_power(charger_too)

        def restore():
            self._unpowered = []
            for board in boards:
                board.restore_power()

        return cut, restore

    def restart_aggregator(self, _):
        def start():
            self._rig.start_aggregator()
            if self._signal:
                self.signal(*self._signal)

        return self._rig.kill_aggregator, start

    def restart_broker(self, _):
        return self._rig.kill_broker, self._rig.start_broker

    def lose_meter(self, _):
        names = self._random.sample(self._metered, self._random.randint(1, len(self._metered)))
        return partial(self.lost_meters.update, names), self.lost_meters.clear

    def _read(self, name, meter, true):
        reading = meter(true)
        return None if name in self.lost_meters else reading


def _with_meddler(boards, meddler):
    return (
        lambda: [setattr(board.tap, "meddler", meddler) for board in boards],
        lambda: [setattr(board.tap, "meddler", None) for board in boards],
    )
