"""One board's update over the air, as a state machine. It has no sockets and no clock."""

import struct
from collections.abc import Callable
from typing import Literal, NamedTuple, Protocol

from packaging.version import InvalidVersion, Version

from lowtide_aggregator.control.about import About, read_about
from lowtide_aggregator.errors import InputError
from lowtide_aggregator.flashing import firmware
from lowtide_aggregator.flashing.bundle import Bundle, Signed
from lowtide_common import updates

_REPEAT_S = 2
_FIRST_ANSWER_S = 30
# A board that cannot reach the broker on its new firmware is back within about four minutes.
_PATIENCE_S = 600
_TRIES = 3  # A power cut during a trial sends a board back too, through no fault of the bundle.

Outcome = Literal["current", "updated", "absent", "failed", "unknown"]


class Entry(Protocol):
    """The board's place in the site, which must cover the old settings and the new meanwhile."""

    def begin(self) -> object: ...

    def finish(self) -> None: ...

    def undo(self) -> None: ...


class Progress(NamedTuple):
    state: int
    tried: int  # The highest serial that it has started, whether or not it kept that one.
    offered: bytes  # The start of the hash of the bundle that it has in hand.
    held: int
    about: About
    cause: str


def read_progress(payload: bytes) -> Progress | None:
    if len(payload) < updates.PROGRESS_BYTES or not payload.startswith(updates.PROGRESS):
        return None
    *fields, length = struct.unpack_from(updates.PROGRESS_FIELDS, payload, 2)
    rest = payload[updates.PROGRESS_BYTES :]
    cause = "".join(filter(str.isprintable, rest[length:].decode(errors="replace")))
    about = read_about(rest[:length])
    return Progress._make([*fields, about, cause]) if about else None


class Transfer:
    """Each message is repeated until the board answers, and each answer says what it needs next."""

    def __init__(self, bundle: Bundle, entry: Entry, say: Callable[[str], object]) -> None:
        self.name = bundle.name
        self.outcome: Outcome | None = None
        self._bundle, self._entry, self._tell = bundle, entry, say
        self._signed: Signed | None = None
        self._serial = self._tries = 0
        self._message = updates.ASK
        self._due_s = 0.0
        self._until_s: float | None = None
        self._stage = ""

    def tick(self, now_s: float) -> bytes | None:
        """The message to send, if one is due."""
        if self._until_s is None:
            self._until_s = now_s + _FIRST_ANSWER_S
        if now_s >= self._until_s and not self.outcome:
            if self._stage:
                text = f"no news for {_PATIENCE_S // 60} minutes: run this again to go on"
                self._end("unknown", f"{text} (last: {self._stage})")
            else:
                self._end("absent", "does not answer: check its power and its link")
        if self.outcome or now_s < self._due_s:
            return None
        self._due_s = now_s + _REPEAT_S
        return self._message

    def receive(self, payload: bytes, now_s: float) -> None:
        progress = read_progress(payload)
        if progress and not self.outcome:
            before = self._message, self._stage
            self._message = self._next(progress) or updates.ASK
            if (self._message, self._stage) != before:
                self._until_s = now_s + _PATIENCE_S
                self._due_s = now_s if self._message != updates.ASK else self._due_s

    def _next(self, progress: Progress) -> bytes | None:
        if progress.state == updates.ON_TRIAL:
            self._say("restarted, and on trial")
        elif progress.state == updates.INSTALLING:
            self._say("installing; it restarts next, unless its charger has been stopped by hand")
        elif not self._signed:
            return self._begin(progress)
        elif progress.about.serial == self._serial:
            self._entry.finish()
            self._end("updated", f"runs {progress.about.version}")
        elif progress.tried >= self._serial:
            if not progress.cause and self._tries < _TRIES:
                self._say("restarted during its trial, and went back")
                return self._offer(progress)
            self._fail(f"went back by itself: {progress.cause or 'it kept restarting'}")
        elif progress.offered != self._signed.digest[: len(progress.offered)]:
            return self._signed.offer
        elif progress.state == updates.REFUSED:
            self._fail(f"refused the update: {progress.cause}")
        else:
            self._say(f"has {progress.held * 4 // len(self._signed.content) * 25}%")
            return self._signed.chunk(progress.held)
        return None

    def _begin(self, progress: Progress) -> bytes | None:
        running = progress.about
        if running.digest == self._bundle.digest and not self._bundle.wishes:
            self._entry.finish()
            self._end("current", f"already runs {running.version} with these settings")
        elif _is_newer(running.version):
            self._end("failed", f"runs {running.version}, which is newer: upgrade lowtide here")
        else:
            try:
                self._entry.begin()
            except InputError as error:  # The boards before it may have taken the room.
                self._end("failed", str(error))
                return None
            self._say(f"runs {running.version}")
            return self._offer(progress)
        return None

    def _offer(self, progress: Progress) -> bytes:
        """The same files get the same bundle, so a later run goes on where this one stopped."""
        self._serial, self._tries = progress.tried + 1, self._tries + 1
        self._signed = self._bundle.signed(self._serial)
        return self._signed.offer

    def _fail(self, text: str) -> None:
        self._entry.undo()
        self._end("failed", text)

    def _end(self, outcome: Outcome, text: str) -> None:
        self.outcome = outcome
        self._say(text)

    def _say(self, stage: str) -> None:
        if stage != self._stage:
            self._stage = stage
            self._tell(f"{self.name}: {stage}.")


def _is_newer(version: str) -> bool:
    try:
        return Version(Version(version).public) > Version(Version(firmware.version()).public)
    except InvalidVersion:
        return False
