"""What is allowed in a site's settings, but is probably not what the operator wants."""

from collections.abc import Iterator

from lowtide_aggregator.site import issuing, wiring
from lowtide_aggregator.site.changes import Site


def _about_limits(site: Site) -> Iterator[str]:
    config, limit = site.config, site.config.limit
    if config.meter is None and limit.is_set:
        yield "there is no [meter], so the chargers share [limit] as a fixed budget"
    elif not limit.is_set:
        yield "[limit] has neither kw nor phase_a, so nothing protects the fuse"
    yield from site.fallback_warnings()
    circuits = {board.charger.circuit for board in site.boards() if board.charger.fallback_a}
    with_fallback = {name for circuit in circuits for name in ("", *config.chain(circuit))}
    for level in config.levels:
        for key, bound, base in (
            ("base_peak_kw", level.limit.kw, level.base_peak_kw),
            ("base_peak_a", level.limit.phase_a, level.base_peak_a),
        ):
            if level.meter and level.name in with_fallback and bound and not base:
                yield f"{level.table} {key} is 0, so fallbacks leave no room for the base load"


def about(site: Site) -> Iterator[str]:
    config = site.config
    yield from _about_limits(site)
    if config.meter_topics and all(account.role != "meter" for account in site.accounts()):
        yield "the meter cannot log in: run `lowtide accounts SITE add meter --role meter`"
    for board in site.boards():
        if board.charger.volts != config.site.volts:
            yield f"board {board.name} is enrolled at {board.charger.volts} V, unlike [site] volts"
        if not wiring.is_for_grid(board.charger, config.site.grid):
            yield (
                f'board {board.name} is enrolled for another grid than "{config.site.grid}": '
                f"{'invite' if board.charger.is_site else 'flash'} it again, with its --phases"
            )
    for host in issuing.missing_from_broker(site):
        cure = "run `lowtide accounts SITE certificate`"
        yield f"the broker's certificate does not name {host}: {cure}"
    if config.broker.plain_port is not None:
        yield "passwords sent to [broker] plain_port cross the network in clear"
    if config.broker.kind == "mosquitto" and not site.mosquitto.is_current(
        config.broker, site.access()
    ):
        yield "Mosquitto's files are missing or out of date: run `lowtide mosquitto SITE`"
    if config.parent and config.parent.phases:
        for board in site.boards():
            if not set(board.charger.phases) <= set(config.parent.phases):
                yield f"board {board.name} gets no power: the parent does not count all its phases"
    if site.path.stat().st_mode & 0o077:
        yield "other users can enter the site folder: run `chmod 700 SITE`"
