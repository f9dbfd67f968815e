"""The state machine of an OpenEVSE controller, after its `J1772EvseController.cpp`."""

from abc import abstractmethod
from enum import IntEnum
from fractions import Fraction

from lowtide_hil.rig.devices.evse import Evse

MIN_A = 6
_STUCK_RELAY_S = 2  # The source waits for just over 1 s, and time comes in whole seconds here.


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
POWER_UP_FAULTS = frozenset({State.STUCK_RELAY, State.GFCI_SELF_TEST})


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
        self._timer_allows: bool | None = None
        self.powered = True
        self._forget()

    def _forget(self) -> None:
        """Lose all that is not in the EEPROM."""
        self.state = self._pilot_state = State.UNKNOWN
        self.pilot_a = self._ceiling_a
        self.boot_locked = self._locks_at_boot
        self._millivolts = round(self.volts * 1000)
        self._halted = self._hard_fault = False
        self._overrides_timer = False
        self._stuck_s = 0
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
            self._test_itself()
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
        self._halted = self._hard_fault = False
        self._settle()

    def press_button(self) -> None:
        """A short press on the front panel stops or starts. In a fault it only opens a menu."""
        if self.state in FAULTS or not self.powered:
            return
        self.state = State.UNKNOWN if self.state >= State.SLEEPING else State.SLEEPING
        self._overrides_timer = self._is_against_timer
        self._notify()
        self._settle()

    def set_timer(self, allows: bool | None) -> None:
        """Whether the delay timer is within its hours for charging. None turns it off."""
        self._timer_allows = allows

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
    def _is_against_timer(self) -> bool:
        return self._timer_allows == (self.state == State.SLEEPING)

    @property
    def _sees_weld(self) -> bool:
        """Sleep leaves the loop before it looks at the relay's output."""
        is_awake = self._loop_runs and self.state != State.SLEEPING
        return is_awake and self.welded and not self._coil_on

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

    def _test_itself(self) -> None:
        """A failure at power-up stops the loop for good, but sets no flag."""
        fault = State.STUCK_RELAY if self.welded else self._fault
        if fault in POWER_UP_FAULTS:
            self.state, self._halted = fault, True

    def _settle(self) -> None:
        self._signal()
        if self._hard_fault and not self._pilot_interrupted:
            self._sense_plug()
            self._notify()
        if not self._loop_runs:
            return
        self._sense_plug()
        if self.state == State.SLEEPING:
            self._open_once_stopped()
        elif self._fault or self._stuck_s >= _STUCK_RELAY_S:
            self.state, self._stuck_s = self._fault or State.STUCK_RELAY, 0
            self._halted = self._hard_fault = self.state not in SOFT_FAULTS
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
            self._has_charged = self._overrides_timer = False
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
        if self._sees_weld or self._timer_allows is not None:
            at_most_s = 1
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
        self._stuck_s = self._stuck_s + seconds if self._sees_weld else 0
        self._run_timer()

    def _run_timer(self) -> None:
        """Once a second it undoes $FS or $FE. Only the button overrides it."""
        if not self._loop_runs or self.state in FAULTS:
            return
        self._overrides_timer &= self._is_against_timer
        if self._is_against_timer and not self._overrides_timer:
            self.state = State.UNKNOWN if self._timer_allows else State.SLEEPING
