"""The state machine of an OpenEVSE controller, after its `J1772EvseController.cpp`."""

from abc import abstractmethod
from enum import IntEnum
from fractions import Fraction

from lowtide_hil.rig.devices.evse import Evse

MIN_A = 6


class State(IntEnum):
    UNKNOWN = 0x00
    UNPLUGGED = 0x01
    CONNECTED = 0x02
    CHARGING = 0x03
    VENTILATION = 0x04
    DIODE = 0x05
    GFCI = 0x06
    NO_GROUND = 0x07
    STUCK_RELAY = 0x08
    GFCI_SELF_TEST = 0x09
    OVERHEATED = 0x0A
    OVERCURRENT = 0x0B
    RELAY_CLOSURE = 0x0E
    SLEEPING = 0xFE
    DISABLED = 0xFF


class Miss(IntEnum):
    NONE = 0
    ACKNOWLEDGED = 1
    PENDING = 2


FAULTS = frozenset(state for state in State if State.CHARGING < state < State.SLEEPING)
# In the others the controller's loop stands still, and only commands are answered.
SOFT_FAULTS = frozenset({State.GFCI, State.NO_GROUND, State.RELAY_CLOSURE})


class EvseController(Evse):
    """All but the serial port. `OpenEvse` adds that."""

    def __init__(
        self, max_a: int, volts: int, phases: int, *, boot_lock: bool, three_phase_build: bool
    ) -> None:
        super().__init__(max_a, volts, phases, stop_grace_s=3)
        self.stored_a = max_a
        self.heartbeat_s = 0
        self.heartbeat_fallback_a = 0
        self._lifetime_wh = 0
        self._locks_at_boot = boot_lock
        self._counted_phases = 3 if three_phase_build else 1
        self._fault: State | None = None
        self.powered = True
        self._forget()

    def _forget(self) -> None:
        """Lose all that is not in the EEPROM."""
        self.state = self._pilot_state = State.UNKNOWN
        self.pilot_a = self._ceiling_a
        self.boot_locked = self._locks_at_boot
        self._millivolts = round(self.volts * 1000)
        self._halted = False
        self._plugged = False
        self._has_charged = False
        self._miss = Miss.NONE
        self._since_pulse_ms = 0
        self._charging_s = 0
        self._session_ws = Fraction()

    @property
    def offered_a(self) -> int:
        return self.pilot_a if self.state in (State.CONNECTED, State.CHARGING) else 0

    def power(self, on: bool) -> None:
        if on == self.powered:
            return
        self.powered = on
        self._forget()
        self._switch(False)
        if on:
            self._boot()

    def reboot(self) -> None:
        self.power(False)
        self.power(True)

    def fault(self, state: int) -> None:
        """Bring about a fault until `clear_fault`. Asleep or disabled, the controller misses it."""
        if state not in FAULTS:
            raise ValueError(f"{state:#04x} is not a fault state")
        self._fault = State(state)
        self._settle()

    def clear_fault(self) -> None:
        if self._fault == State.OVERHEATED and self._halted:
            self._set_current(self._ceiling_a)
        if self._halted or self.state in FAULTS:
            self.state = State.UNKNOWN
        self._fault = None
        self._halted = False
        self._settle()

    @abstractmethod
    def _boot(self) -> None: ...

    @abstractmethod
    def _notify(self) -> None:
        """Tell the serial port that the state may have changed."""

    @property
    def _ceiling_a(self) -> int:
        return min(self.stored_a, self.max_a)

    @property
    def _pilot_interrupted(self) -> bool:
        return not self.powered or self.state == State.DISABLED

    @property
    def _loop_runs(self) -> bool:
        return not (self._pilot_interrupted or self.boot_locked or self._halted)

    @property
    def _heartbeat_ms(self) -> int | None:
        """The time allowed between pulses, or None while nothing checks it."""
        if not self.heartbeat_s or not self._loop_runs or self.state == State.SLEEPING:
            return None
        return self.heartbeat_s * 1000 % (1 << 16)

    def _set_current(self, amps: int) -> bool:
        """Clamp and apply a current; return whether it was in range."""
        self.pilot_a = max(MIN_A, min(amps, self._ceiling_a))
        return self.pilot_a == amps

    def _settle(self) -> None:
        self._signal()
        if not self._loop_runs:
            return
        self._sense_plug()
        if self.state == State.SLEEPING:
            self._open_once_stopped()
        elif self._fault:
            self.state = self._fault
            self._halted = self._fault not in SOFT_FAULTS
            self._switch(False)
        else:
            self._follow_pilot()
        self._check_heartbeat(self._since_pulse_ms)
        self._notify()

    def _sense_plug(self) -> None:
        if self.car and not self._plugged:
            self._charging_s = 0
            self._session_ws = Fraction()
        elif self._plugged and not self.car:
            self._lifetime_wh += int(self._session_ws) // 3600
            self._has_charged = False
        self._plugged = self.car is not None

    def _follow_pilot(self) -> None:
        while self.state != (state := self._sensed_state()):
            self.state = self._pilot_state = state
            self._has_charged |= state == State.CHARGING
            self._switch(state == State.CHARGING)
            self._notify()

    def _sensed_state(self) -> State:
        if not self.car:
            return State.UNPLUGGED
        return State.CHARGING if self.offered_a and self.car.wants_power else State.CONNECTED

    def _check_heartbeat(self, since_pulse_ms: int) -> None:
        if self._heartbeat_ms is None or since_pulse_ms <= self._heartbeat_ms:
            return
        if self.heartbeat_fallback_a < self.pilot_a:
            self._set_current(self.heartbeat_fallback_a)
        self._miss = Miss.PENDING
        self._since_pulse_ms = 0
        self._signal()
        self._notify()

    def _begin_step(self, at_most_s: int, supervised: bool) -> int:
        if not supervised or self._heartbeat_ms is None:
            return at_most_s
        # Time comes in whole seconds, so a miss counts from the start of the second it falls in.
        self._check_heartbeat(self._since_pulse_ms + 1000)
        return min(at_most_s, max(1, (self._heartbeat_ms - self._since_pulse_ms) // 1000))

    def _end_step(self, seconds: int, drawn_ws: int, supervised: bool) -> None:
        if supervised:
            self._since_pulse_ms += seconds * 1000
        if self.state == State.CHARGING:
            self._charging_s += seconds
        # The controller knows the current of one phase, and takes the voltage on trust.
        amp_seconds = Fraction(drawn_ws * self.ammeter) / Fraction(self.watts_per_amp)
        assumed_mv = self._millivolts * self._counted_phases
        self._session_ws += amp_seconds * assumed_mv / 1000
