"""`network`: a station that joins whenever the rig's access point is up."""

import sys

import wire

STA_IF = 0


class WLAN:
    _active = _joined = False

    def __init__(self, interface: int) -> None:
        pass

    def active(self, active: bool) -> None:
        if active and wire.radio == wire.FAILING:
            raise RuntimeError("Wifi Unknown Error 0x0101")
        if not active and wire.radio == wire.DEAF:
            wire.radio = wire.SOUND
        WLAN._active, WLAN._joined = active, WLAN._joined and active

    def connect(self, ssid: str, key: str) -> None:
        WLAN._joined = WLAN._active and bool(wire.wifi_up) and key == sys.argv[5]
        wire.activity += 1

    def disconnect(self) -> None:
        WLAN._joined = False

    def isconnected(self) -> bool:
        WLAN._joined = WLAN._joined and bool(wire.wifi_up)
        return WLAN._joined
