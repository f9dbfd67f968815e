"""`network`: a station that joins whenever the rig's access point is up."""

import wire

STA_IF = 0


class WLAN:
    def __init__(self, interface: int) -> None:
        self._active = self._joined = False

    def active(self, active: bool) -> None:
        self._active = active

    def connect(self, ssid: str, key: str) -> None:
        self._joined = self._active and bool(wire.wifi_up)
        wire.activity += 1

    def disconnect(self) -> None:
        self._joined = False

    def isconnected(self) -> bool:
        self._joined = self._joined and bool(wire.wifi_up)
        return self._joined
