"""An OpenEVSE controller on its serial port, written from the source of firmware 8.2.3.

It answers $FD $FE $FR $FS, $G0 $GC $GD $GG $GS $GU $GV $GY and $SB $SC $SV $SY, and anything else
with $NK. The pilot's 250 ms of debouncing and the ammeter's averaging are left out.

What the source does, and a driver may not expect:

- Stock builds print plain text (`relayCloseMs: 100`) between frames, at boot and on closing.
- The heartbeat is not checked while asleep or disabled, but its timer runs on: $FE after a quiet
  sleep is a miss at once. Faults go unseen then too, a welded contactor included.
- $FS hides a fault that is showing. The flag of a hard fault stays, but a fault at power-up has
  none. $FE then gives state 00 for good.
- The button and the delay timer make the same sleep as $FS, and end it as $FE does.
- Stock builds before 8.2.1 answer $SY and $GY with a bare $NK, and 8.2.0 has the same protocol.
- `$SY 0 n` after a miss jumps to the stored current, as `$SY 165` does, even once acknowledged.
- Every reply to $SY carries the three values of $GY, also with $NK.
- $AT follows every change of current, but not the relay opening in sleep. A boot sends
  `$AT 00 ...` ahead of $AB. The pilot state in $GS and $AT is frozen while asleep.
- $SB is $NK on stock builds, which have no boot lock. While locked, the state is 00 and no plug
  is seen.
- A reboot loses the session's energy, and so does the lifetime total.
- Checksums are optional, any third word of $SC but M means volatile, and amps wrap at 256.
- Protocol 4.0.1 (firmware 5.1.0) also lacks $AB, $SY, $GY, $SV and `$SC n M`; its $GC has only the
  minimum and the hardware maximum, and its $GG gives -1 for the voltage.
"""

from collections.abc import Callable

from lowtide_hil.rig.devices import rapi
from lowtide_hil.rig.devices.evse_controller import FAULTS, MIN_A, EvseController, Miss, State

FIRMWARE_BY_PROTOCOL = {"5.2.1": "8.2.3", "4.0.1": "D5.1.0"}
LAST_WITHOUT_HEARTBEAT = "8.2.0"
TIMER_HOURS = (23, 0, 6, 0)  # The clock is left out: `set_timer` says whether they have come.
RELAY_CHATTER = b"\nrelayCloseMs: 100\r\nrelayHoldPwm: 255\r\n"
ACKNOWLEDGE_MISS = 165
HIGHEST_A = 80

HARD_FAULT = 0x0002
RELAY_CLOSED = 0x0040
CAR_CONNECTED = 0x0100
SESSION_ENDED = 0x0200
CAR_WAS_CONNECTED = 0x0400
TIMER_ON = 0x1000
BOOT_LOCK = 0x4000

Arguments = list[str]
Reply = tuple[object, ...]  # "OK" or "NK", then the values.


def _reply(accepted: bool, *values: object) -> Reply:
    return ("OK" if accepted else "NK", *values)


class OpenEvse(EvseController):
    """Starts just booted: enabled at `max_a`, with its boot messages waiting to be taken.

    `eeprom_writes` counts the writes that commands cause. $GG gives the current of one phase, and
    $GU the energy of one phase unless `three_phase_build` is set.
    """

    def __init__(
        self,
        max_a: int = 32,
        volts: int = 230,
        phases: int = 1,
        protocol: str = "5.2.1",
        *,
        boot_lock: bool = False,
        three_phase_build: bool = False,
        has_heartbeat: bool = True,
    ) -> None:
        super().__init__(
            max_a, volts, phases, boot_lock=boot_lock, three_phase_build=three_phase_build
        )
        self.eeprom_writes = 0
        self._legacy = protocol < "5"
        is_usual = has_heartbeat or self._legacy
        firmware = FIRMWARE_BY_PROTOCOL[protocol] if is_usual else LAST_WITHOUT_HEARTBEAT
        self._version = (firmware, protocol)
        self._ceiling_written = False
        self._output = bytearray()
        self._handlers: dict[str, Callable[[Arguments], Reply]] = {
            "FD": self._disable,
            "FE": self._enable,
            "FS": self._sleep,
            "G0": lambda _: ("OK", 2 if self.state == State.DISABLED else int(self._plugged)),
            "GC": self._get_currents,
            "GD": lambda _: ("OK", *((0,) * 4 if self._timer_allows is None else TIMER_HOURS)),
            "GG": self._get_measurements,
            "GS": self._get_state,
            "GU": lambda _: ("OK", int(self._session_ws), self._lifetime_wh),
            "GV": lambda _: ("OK", *self._version),
            "SC": self._change_current,
        }
        if not self._legacy:
            self._handlers["SV"] = self._change_voltage
        if has_heartbeat and not self._legacy:
            self._handlers["GY"] = lambda _: self._heartbeat_reply(True)
            self._handlers["SY"] = lambda arguments: self._heartbeat_reply(self._beat(arguments))
        if boot_lock:
            self._handlers["SB"] = self._unlock
        self._boot()

    def receive(self, data: bytes) -> None:
        if not self.powered:
            return
        self._settle()
        for command in self._receiver.feed(data):
            if command is None:
                self._output += rapi.frame("NK")
            elif command.name == "FR":
                self.reboot()  # The watchdog bites before the reply is sent.
                return
            else:
                handler = self._handlers.get(command.name)
                reply = handler(command.arguments) if handler else _reply(False)
                self._output += rapi.frame(" ".join(map(str, reply)), command.sequence_id)
                self._notify()
                self._settle()

    def take_output(self) -> bytes:
        self._settle()
        output, self._output = bytes(self._output), bytearray()
        return output

    def _boot(self) -> None:
        self._receiver = rapi.Receiver()
        self._notified: tuple[int, ...] = ()
        if not self._legacy:
            self._output += RELAY_CHATTER
            self._output += rapi.frame(f"AT 00 00 0 {self._flags:04x}")
            self._output += rapi.frame(f"AB {self.state:02x} {self._version[0]}")
        self._notify()
        self._settle()

    def _switch(self, closed: bool) -> None:
        if closed and not self._legacy:
            self._output += RELAY_CHATTER
        super()._switch(closed)

    @property
    def _flags(self) -> int:
        return (
            HARD_FAULT * self._hard_fault
            | RELAY_CLOSED * self._coil_on
            | (CAR_CONNECTED | CAR_WAS_CONNECTED) * self._plugged
            | SESSION_ENDED * (not self._has_charged)
            | TIMER_ON * (self._timer_allows is not None)
            | BOOT_LOCK * self.boot_locked
        )

    def _notify(self) -> None:
        watched: tuple[int, ...] = (self.state,)
        text = f"ST {self.state:02x}"
        if not self._legacy:
            watched = (self.state, self._pilot_state, self.pilot_a, self._plugged, self._halted)
            text = f"AT {self.state:02x} {self._pilot_state:02x} {self.pilot_a} {self._flags:04x}"
        if self.state != State.UNKNOWN and watched != self._notified:
            self._notified = watched
            self._output += rapi.frame(text)

    def _disable(self, _: Arguments) -> Reply:
        self.state = State.DISABLED
        self._switch(False)
        return _reply(True)

    def _enable(self, _: Arguments) -> Reply:
        if self.state in (State.SLEEPING, State.DISABLED):
            self.state = State.UNKNOWN
        return _reply(True)

    def _sleep(self, _: Arguments) -> Reply:
        self.state = State.SLEEPING
        return _reply(True)

    def _unlock(self, _: Arguments) -> Reply:
        faulted = self.state in FAULTS
        self.boot_locked &= faulted
        return _reply(True, int(faulted))

    def _get_state(self, _: Arguments) -> Reply:
        if self._legacy:
            return _reply(True, int(self.state), self._charging_s)
        pilot = f"{self._pilot_state:02x}"
        return _reply(True, f"{self.state:02x}", self._charging_s, pilot, f"{self._flags:04x}")

    def _get_currents(self, _: Arguments) -> Reply:
        if self._legacy:
            return _reply(True, MIN_A, self.max_a)
        return _reply(True, MIN_A, self.max_a, self.pilot_a, self._ceiling_a)

    def _get_measurements(self, _: Arguments) -> Reply:
        return _reply(True, self.measured_ma, -1 if self._legacy else self._millivolts)

    def _change_voltage(self, arguments: Arguments) -> Reply:
        if len(arguments) == 1:
            self._millivolts = rapi.decimal(arguments[0], 32)
        return _reply(len(arguments) == 1)

    def _change_current(self, arguments: Arguments) -> Reply:
        if len(arguments) not in (1, 2):
            return _reply(False)
        amps = rapi.decimal(arguments[0], 8)
        if len(arguments) == 1:
            self.stored_a = max(MIN_A, min(amps, self.max_a))
            self.eeprom_writes += 1
        elif arguments[1].startswith("M") and not self._legacy:
            return _reply(self._write_ceiling(amps), self.max_a)
        return _reply(self._set_current(amps), self.pilot_a)

    def _write_ceiling(self, amps: int) -> bool:
        if self._ceiling_written or not MIN_A <= amps <= HIGHEST_A:
            return False
        self._ceiling_written = True
        self.eeprom_writes += 1
        self.max_a = amps
        self._set_current(self.pilot_a)
        return True

    def _beat(self, arguments: Arguments) -> bool:
        match arguments:
            case []:
                self._since_pulse_ms = 0
                return self._miss != Miss.PENDING
            case [cookie] if rapi.decimal(cookie, 8) == ACKNOWLEDGE_MISS:
                if self._miss == Miss.PENDING:
                    self._set_current(self._ceiling_a)
                    self._miss = Miss.ACKNOWLEDGED
                return True
            case [seconds, amps]:
                self._supervise(rapi.decimal(seconds, 16), rapi.decimal(amps, 8))
                return True
        return False

    def _supervise(self, seconds: int, amps: int) -> None:
        if not seconds and self._miss:
            self._set_current(self._ceiling_a)
        self.eeprom_writes += (seconds != self.heartbeat_s) + (amps != self.heartbeat_fallback_a)
        self.heartbeat_s, self.heartbeat_fallback_a = seconds, amps
        self._miss = Miss.NONE
        self._since_pulse_ms = 0

    def _heartbeat_reply(self, accepted: bool) -> Reply:
        return _reply(accepted, self.heartbeat_s, self.heartbeat_fallback_a, int(self._miss))
