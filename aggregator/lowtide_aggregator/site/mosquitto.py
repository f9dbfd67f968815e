"""Mosquitto's files for a site, and the signal that makes a running Mosquitto read them again."""

import base64
import hashlib
import os
import pwd
import signal
from collections.abc import Iterable, Mapping
from pathlib import Path

import psutil  # type: ignore[import-untyped, unused-ignore]

from lowtide_aggregator import files
from lowtide_aggregator.control.tree.subsite import BRIDGE
from lowtide_aggregator.errors import InputError, LowtideError
from lowtide_aggregator.mqtt.access import QUOTA, Access
from lowtide_aggregator.site.config import BrokerSettings
from lowtide_aggregator.site.invitation import Invitation
from lowtide_common import topics

_HEADING = "# Written by lowtide, which will replace it. Change site.toml instead.\n"
_CONFIGURATION = """\
# The site's files are private, so Mosquitto runs as their owner.
user {user}
pid_file {folder}/pid
password_file {folder}/passwords
acl_file {folder}/acl
allow_anonymous false
# Cars' SoC is retained, and must not reach the disk. The gateway restores it after a restart.
persistence false
check_retain_source true
max_packet_size {packet_bytes}
# Every board answers a call at once, and the default of 1000 would drop the rest.
max_queued_messages 100000
max_queued_bytes {queued_bytes}
set_tcp_nodelay true
log_type error
log_type warning
"""
_LISTENER = """
listener {port} {bind}
use_username_as_clientid true
"""
_TLS = """\
certfile {site}/gateway.pem
keyfile {site}/gateway.key
"""
_BRIDGE = """
connection parent
address {parent.host}:{parent.port}
remote_clientid {parent.name}
remote_username {parent.name}
remote_password {parent.password}
# The certificate must come from the parent's own CA, which signs for no other machine. Only the
# comparison of its names with the address is turned off, since [parent] may give any address.
bridge_cafile {folder}/parent.pem
bridge_insecure true
# Nothing is queued, retained or announced: a late message would be stale.
cleansession true
bridge_outgoing_retain false
bridge_attempt_unsubscribe false
notifications false
try_private false
keepalive_interval 5
# With a single number, Mosquitto 2.0.11 still backs off to 30 s.
restart_timeout 1 2
topic {topics.CALL} in 0 {prefix} ""
topic {topics.GRANTS}+ in 0 {prefix} ""
topic {topics.DOWN}{parent.name} in 0 {prefix} ""
topic {topics.UP}{parent.name} out 0 {prefix} ""
"""


class MosquittoFiles:
    def __init__(self, site: Path, parent: Invitation | None) -> None:
        self._parent = parent
        self.folder = site / "mosquitto"
        self.configuration = self.folder / "mosquitto.conf"

    def write(self, broker: BrokerSettings, accounts: Mapping[str, Access]) -> None:
        text = self._configuration(broker)
        files.make_folder(self.folder)
        if self._parent:
            files.write(self.folder / "parent.pem", self._parent.ca_pem)
        files.write(self.configuration, text)
        self.update(accounts)

    def update(self, accounts: Mapping[str, Access]) -> None:
        files.write(self.folder / "acl", _acl(accounts.values()))
        files.write(self.folder / "passwords", "".join(map(_password_line, accounts.values())))
        self.reload()

    def reload(self) -> None:
        """Have a running Mosquitto read the accounts and the certificate again."""
        process = self.running()
        try:
            if process:
                process.send_signal(signal.SIGHUP)
        except psutil.NoSuchProcess:
            pass
        except psutil.AccessDenied:
            raise LowtideError(
                "the change is stored, but Mosquitto runs as another user and was not told: "
                "restart it as the site's owner"
            ) from None

    def is_current(self, broker: BrokerSettings, accounts: Mapping[str, Access]) -> bool:
        expected = {
            self.configuration: self._configuration(broker),
            self.folder / "acl": _acl(accounts.values()),
        }
        return all(
            path.exists() and files.read(path) == text.encode() for path, text in expected.items()
        )

    def _configuration(self, broker: BrokerSettings) -> str:
        site = self.folder.parent
        if not str(site).isprintable():
            raise InputError(f"Mosquitto cannot read the path {str(site)!r}: rename the folder")
        try:
            user = pwd.getpwuid(site.stat().st_uid).pw_name
        except KeyError:
            user = "mosquitto"  # Only root's Mosquitto reads this, and root has a name.
        text = _HEADING + _CONFIGURATION.format(
            user=user,
            folder=self.folder,
            packet_bytes=QUOTA.packet_bytes,
            queued_bytes=512 * QUOTA.packet_bytes,
        )
        bind = "" if broker.bind == "::" else broker.bind  # Given "::", it would refuse IPv4.
        text += _LISTENER.format(port=broker.port, bind=bind) + _TLS.format(site=site)
        if broker.plain_port is not None:
            text += _LISTENER.format(port=broker.plain_port, bind=bind)
        if parent := self._parent:
            text += _BRIDGE.format(parent=parent, folder=self.folder, topics=topics, prefix=BRIDGE)
        return text

    def running(self) -> psutil.Process | None:
        """The process in the pid file, if it is Mosquitto on these files: pids are reused."""
        try:
            process = psutil.Process(int((self.folder / "pid").read_text()))
            if process.name() != "mosquitto":
                return None
            for word in process.cmdline():
                if word.endswith(self.configuration.name):
                    path = word if os.path.isabs(word) else os.path.join(process.cwd(), word)
                    if self.configuration.samefile(path):
                        return process
        except (OSError, ValueError, OverflowError, psutil.Error):
            pass
        return None


def _acl(accounts: Iterable[Access]) -> str:
    # A `pattern` line would be shorter, but it applies to every account and not only to boards.
    lines = [_HEADING]
    for access in accounts:
        lines.append(f"\nuser {access.username}\n")
        lines += (f"topic read {topic}\n" for topic in access.reads)
        lines += (f"topic write {topic}\n" for topic in access.writes)
    return "".join(lines)


def _password_line(access: Access) -> str:
    # Passwords are 128 random bits, so more rounds would only slow down a large site.
    salt = os.urandom(12)
    digest = hashlib.pbkdf2_hmac("sha512", access.password.encode(), salt, 1)
    encoded = "$".join(base64.b64encode(part).decode() for part in (salt, digest))
    return f"{access.username}:$7$1${encoded}\n"
