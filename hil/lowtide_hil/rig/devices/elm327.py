"""An ELM327 adapter in a car that speaks 11-bit CAN at 500 kbit/s (protocol 6).

Written from python-OBD's driver and Ircama's ELM327-emulator. The car has two ECUs. 7E0 answers
only 0100. 7E2 also answers 015B, and the vendor request 220101 with the state of charge in parts
per million as three bytes. After a reset, requests go to both.

A third ECU is on 29-bit CAN (protocol 7), as in Volkswagen's MEB cars. It answers 22028C with the
state of charge times 2.5, but only to the header 17FC007B, and it is heard only after ATCRA.
"""

import re
from collections.abc import Callable

from lowtide_hil.rig.devices.car import PPM, Car

VERSION = "ELM327 v1.5"
EVERY_ECU = 0x7DF
ENGINE_ECU = 0x7E0
BATTERY_ECU = 0x7E2
REPLY_OFFSET = 8
AUTOMATIC = "0"
CAR_PROTOCOL = "6"
LONG_PROTOCOL = "7"
LONG_ECU, LONG_REPLY = 0x17FC007B, "17FE007B"
# Timing, and flow control, which a reply of one frame does not need.
_IGNORED = "AT[012]|ST[0-9A-F]{2}|FCS[HD][0-9A-F]{2,10}|FCSM[012]"


class Elm327:
    """`requests` counts what was asked of the car, 0100 included; AT commands never reach it."""

    def __init__(self, get_car: Callable[[], Car | None], *, asleep: bool = False) -> None:
        self.asleep = asleep
        self.requests = 0
        self._get_car = get_car
        self._protocol = AUTOMATIC  # The adapter keeps it through a reset.
        self._line = ""
        self._last_command = ""
        self._output = ""
        self._reset()

    def receive(self, data: bytes) -> None:
        for character in data.decode("latin-1"):
            if self._switches["E"]:
                self._output += character
            if character == "\r":
                self._run(self._line.upper() or self._last_command)
                self._line = ""
            elif character > " ":
                self._line += character

    def take_output(self) -> bytes:
        output, self._output = self._output, ""
        return output.encode("latin-1")

    def _reset(self) -> None:
        self._switches = {"E": True, "H": False, "L": False, "S": True}
        self._header = EVERY_ECU
        self._priority = 0x18  # The top five bits of a 29-bit header.
        self._filter = ""
        self._found_protocol = False

    def _run(self, command: str) -> None:
        self._last_command = command
        if command.startswith("AT"):
            lines = self._configure(command[2:])
        # An odd last digit is the number of replies to wait for.
        elif request := re.fullmatch(r"((?:[0-9A-F]{2}){1,7})([0-9A-F]?)", command):
            lines = self._ask(bytes.fromhex(request[1]), int(request[2] or "0", 16))
        else:
            lines = ["?"]
        newline = "\r\n" if self._switches["L"] else "\r"
        self._output += newline.join([*lines, "", ">"])

    def _configure(self, command: str) -> list[str]:
        if command == "Z":
            self._reset()
            return ["", "", VERSION]
        if command == "I":
            return [VERSION]
        if command == "RV":
            return ["12.6V"]
        if re.fullmatch("[EHLS][01]", command):
            self._switches[command[0]] = command[1] == "1"
        elif re.fullmatch("SP[0-9A-C]", command):
            self._protocol = command[2]
            self._found_protocol = False
        elif re.fullmatch("SH([0-9A-F]{3}){1,2}", command):
            self._header = int(command[2:], 16)
        elif re.fullmatch("CP[0-9A-F]{2}", command):
            self._priority = int(command[2:], 16)
        elif re.fullmatch("CRA([0-9A-F]{3}|[0-9A-F]{8})?", command):
            self._filter = command[3:]
        elif not re.fullmatch(_IGNORED, command):
            return ["?"]
        return ["OK"]

    def _ask(self, request: bytes, most_replies: int) -> list[str]:
        self.requests += 1
        car = self._get_car()
        if car and self._protocol == LONG_PROTOCOL and self._is_for_long_ecu(request):
            return [self._format(LONG_REPLY, b"\x62\x02\x8c" + bytes([car.soc_ppm // 4000]))]
        on_bus = self._protocol in (AUTOMATIC, CAR_PROTOCOL)
        lines = self._replies(car, request) if car and on_bus and not self.asleep else []
        lines = lines[: most_replies or None]
        if self._protocol == AUTOMATIC and not self._found_protocol:
            self._found_protocol = bool(lines)
            return ["SEARCHING...", *(lines or ["UNABLE TO CONNECT"])]
        return lines or ["NO DATA" if car and on_bus else "CAN ERROR"]

    def _is_for_long_ecu(self, request: bytes) -> bool:
        asked = (self._priority << 24 | self._header, self._filter, request)
        return asked == (LONG_ECU, LONG_REPLY, b"\x22\x02\x8c") and not self.asleep

    def _replies(self, car: Car, request: bytes) -> list[str]:
        values = {
            (ENGINE_ECU, b"\x01\x00"): bytes.fromhex("BE3FA813"),
            (BATTERY_ECU, b"\x01\x00"): bytes.fromhex("983A8013"),
            (BATTERY_ECU, b"\x01\x5b"): bytes([car.soc_ppm * 255 // PPM]),
            (BATTERY_ECU, b"\x22\x01\x01"): car.soc_ppm.to_bytes(3),
        }
        return [
            self._format(
                f"{ecu + REPLY_OFFSET:03X}", bytes([request[0] + 0x40]) + request[1:] + value
            )
            for (ecu, known), value in values.items()
            if known == request
            and self._header & 0x7FF in (ecu, EVERY_ECU)
            and self._filter in ("", f"{ecu + REPLY_OFFSET:03X}")
        ]

    def _format(self, sender: str, data: bytes) -> str:
        words = [sender, f"{len(data):02X}"] if self._switches["H"] else []
        words += [f"{byte:02X}" for byte in data]
        return "".join(word + " " * self._switches["S"] for word in words)
