"""What a request costs the gateway's process on a large site, against a site of one page.

Run it from the project's root: python -m benchmarks.pages
"""

import logging
import statistics
import tempfile
import time
from contextlib import closing
from pathlib import Path

import httpx

from lowtide_aggregator.control.ratings import Charger
from lowtide_aggregator.frontends.web.credentials import Credentials
from lowtide_aggregator.frontends.web.links import DriverLink
from lowtide_aggregator.frontends.web.logins import Logins
from lowtide_aggregator.frontends.web.server import serving
from lowtide_aggregator.gateway.gateway import Gateway
from lowtide_aggregator.site import create, roster
from lowtide_common import messages

SIZES = (50, 10_000)
REPEATS = 9


def costs_ms(folder: Path, chargers: int) -> dict[str, float]:
    """Processor time outside this thread, each request on a new view with every car waiting."""
    site = create(folder, host="127.0.0.1", timezone="UTC")
    boards = [
        roster.EnrolledBoard(Charger(f"bay-{number}"), "unused") for number in range(chargers)
    ]
    roster.save(
        folder / "roster.json", roster.StoredRoster({board.name: board for board in boards})
    )
    credentials = Credentials(site)
    credentials.set_password(roster.new_password())
    paths = {
        "overview": "/",
        "driver's page": DriverLink.of(credentials, "", "bay-1").url,
        "/api/v1/site": "/api/v1/site",
        "/metrics": "/metrics",
    }
    with closing(Gateway(site)) as gateway, serving(gateway, port=0) as address:
        client = httpx.Client(base_url=address, headers={"X-Refresh": "1"}, trust_env=False)
        client.get("/login", params={"ticket": Logins(credentials).begin()})
        gateway.coordinator.roster.state[:] = messages.WAITING
        samples_s: dict[str, list[float]] = {name: [] for name in paths}
        for now_s in range(REPEATS):
            gateway.coordinator.roster.heard_s[:] = now_s
            gateway.tick(now_s, now_s)
            for name, path in paths.items():
                before_s = time.process_time() - time.thread_time()
                client.get(path).raise_for_status()
                samples_s[name].append(time.process_time() - time.thread_time() - before_s)
    return {name: 1000 * statistics.median(each) for name, each in samples_s.items()}


def main() -> None:
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as folder:
        small, large = (costs_ms(Path(folder, str(size)), size) for size in SIZES)
    print(f"{'chargers':14}{SIZES[0]:>8}{SIZES[1]:>11}   ratio")
    for name in small:
        ratio = large[name] / small[name]
        print(f"{name:14}{small[name]:5.1f} ms{large[name]:8.1f} ms{ratio:8.1f}")


if __name__ == "__main__":
    main()
