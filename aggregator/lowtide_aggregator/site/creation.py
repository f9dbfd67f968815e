"""Making a new site folder."""

import json
import shutil
import tempfile
from importlib import resources
from pathlib import Path
from string import Template

from lowtide_aggregator import files
from lowtide_aggregator.control.ratings import Grid
from lowtide_aggregator.errors import InputError
from lowtide_aggregator.mqtt.link import GATEWAY_NAME
from lowtide_aggregator.site import certificates, circuits, grids, machine, roster, wifi
from lowtide_aggregator.site.changes import Site
from lowtide_aggregator.site.config import BrokerKind

CAUTIOUS_KW = 7.4  # One charger at 32 A.


def create(
    path: Path | str,
    *,
    host: str | None = None,
    timezone: str | None = None,
    limit_kw: float = CAUTIOUS_KW,
    grid: Grid = grids.USUAL,
    broker: BrokerKind = "embedded",
) -> Site:
    """Create a site in a new or empty folder. Address and time zone default to this machine's."""
    folder = Path(path).resolve()
    host = machine.lan_address() if host is None else host
    text = _settings(folder.name, host, timezone, limit_kw, grid, broker)
    try:
        if folder.exists():
            _fill_existing(folder, text, host)
        else:
            _make_new(folder, text, host)
    except OSError as error:
        raise InputError(f"{path} cannot be created: {error.strerror}: give another path") from None
    return Site.open(folder)


def _settings(
    name: str,
    host: str | None,
    timezone: str | None,
    limit_kw: float,
    grid: Grid,
    broker: BrokerKind,
) -> str:
    if host is not None and not machine.is_host(host):
        raise InputError(f"--host is {host!r}: give an address or a name, such as 192.168.1.10")
    if timezone is not None and not machine.is_timezone(timezone):
        raise InputError(f"--timezone is {timezone!r}: give a zone name such as Europe/Oslo")
    if not circuits.MIN_KW <= limit_kw <= circuits.MAX_KW:
        raise InputError(f"--limit-kw is {limit_kw:g}: give {circuits.MIN_KW} to {circuits.MAX_KW}")
    template = Template(resources.files(__package__).joinpath("template.toml").read_text("utf-8"))
    name = "".join(filter(str.isprintable, name)).strip() or "lowtide"
    return template.substitute(
        name=json.dumps(name, ensure_ascii=False),
        timezone=json.dumps(timezone or machine.timezone()),
        grid=json.dumps(grid),
        broker=json.dumps(broker),
        volts=grids.usual_volts(grid),
        kw=f"{limit_kw:.10g}",
        host=f"host = {json.dumps(host)}" if host else '# host = "192.168.1.10"',
    )


def _make_new(folder: Path, text: str, host: str | None) -> None:
    folder.parent.mkdir(parents=True, exist_ok=True)
    draft = Path(tempfile.mkdtemp(dir=folder.parent, prefix=".lowtide-init."))
    try:
        _fill(draft, text, host)
        draft.rename(folder)  # This fails if another init has got there first.
    finally:
        shutil.rmtree(draft, ignore_errors=True)
    files.sync(folder.parent)


def _fill_existing(folder: Path, text: str, host: str | None) -> None:
    # The folder itself stays: it may be a mount point, or in a parent that is not ours.
    with files.locked(folder):
        if (folder / "site.toml").exists():
            raise InputError(
                f"{folder} is already a site: edit its site.toml, or give a new folder"
            )
        if any(folder.iterdir()):
            raise InputError(f"{folder} is not empty: give a new or empty folder")
        folder.chmod(0o700)
        try:
            _fill(folder, text, host)
        except BaseException:
            for each in folder.iterdir():
                each.unlink()
            raise


def _fill(folder: Path, text: str, host: str | None) -> None:
    authority = certificates.new_authority()
    names = [GATEWAY_NAME, *machine.host_names(), *([host] if host else [])]
    gateway = certificates.issue(authority, names, certificates.ALWAYS)
    for stem, pair in (("ca", authority), ("gateway", gateway)):
        files.write(folder / f"{stem}.pem", pair.certificate_pem)
        files.write(folder / f"{stem}.key", pair.key_pem)
    files.write_json(folder / "secrets.json", {"gateway": roster.new_password()})
    roster.save(folder / "roster.json", roster.StoredRoster())
    wifi.save(folder / "wifi.toml", None)
    files.write(folder / "site.toml", text)  # Last, because it is what makes the folder a site.
