"""`network`: a station that joins any network. Sockets are the host's own."""

STA_IF = 0


class WLAN:
    _active = _joined = False

    def __init__(self, interface: int = STA_IF) -> None:
        pass

    def active(self, active: "bool | None" = None) -> bool:
        if active is not None:
            WLAN._active, WLAN._joined = active, WLAN._joined and active
        return WLAN._active

    def connect(self, ssid: str, key: str = "") -> None:
        WLAN._joined = WLAN._active and bool(ssid)

    def disconnect(self) -> None:
        WLAN._joined = False

    def isconnected(self) -> bool:
        return WLAN._joined
