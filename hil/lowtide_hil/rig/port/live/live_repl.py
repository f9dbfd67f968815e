"""A board's two prompts, with the protocol of MicroPython's shared/runtime/pyexec.c."""

import sys

import live_console as console

_CTRL_A, _CTRL_B, _CTRL_C, _CTRL_D, _CTRL_E = b"\x01", b"\x02", b"\x03", b"\x04", b"\x05"
_WINDOW = 128

raw = False  # It outlasts a soft reset.
_globals = {"__name__": "__main__"}
_write = sys.stdout.write


def run(source: "bytes | str", name: str = "<stdin>", mode: str = "exec", end: str = "") -> None:
    """SystemExit passes through, and is a soft reset."""
    try:
        try:
            console.kbd_intr(3)
            exec(compile(source, name, mode), _globals)
        finally:
            console.kbd_intr(-1)
            _write(end)
    except (Exception, KeyboardInterrupt) as error:
        sys.print_exception(error)
    finally:
        _write(end)


def serve(banner: str) -> None:
    global raw
    while True:
        try:
            _raw() if raw else _friendly(banner)
            raw = not raw
        except KeyboardInterrupt:  # A late signal, meant for a program that has ended.
            pass


def _raw() -> None:
    _write("raw REPL; CTRL-B to exit\n>")
    code = bytearray()
    while True:
        key = console.read(1)
        if key == _CTRL_A and code == _CTRL_E + b"A":
            run(_pasted(), end="\x04")
            _write(">")
        elif key == _CTRL_A:
            _write("raw REPL; CTRL-B to exit\n>")
        elif key == _CTRL_B:
            _write("\n")
            return
        elif key == _CTRL_D:
            _write("OK" if code else "OK\n")
            if not code:
                raise SystemExit
            run(bytes(code), end="\x04")
            _write(">")
        elif key != _CTRL_C:
            code += key
            continue
        code = bytearray()


def _pasted() -> bytes:
    _write(b"R\x01" + _WINDOW.to_bytes(2, "little") + b"\x01")
    code = b""
    while True:
        data = console.read(_WINDOW - len(code) % _WINDOW)
        for index, byte in enumerate(data):
            if byte in (3, 4):
                console.unread(data[index + 1 :])
                _write(_CTRL_D)
                return code + data[:index] if byte == 4 else b"raise KeyboardInterrupt"
        code += data
        if not len(code) % _WINDOW:
            _write(_CTRL_A)


def _friendly(banner: str) -> None:
    _write(banner + "\n>>> ")
    block = line = b""
    while True:
        key = console.read(1)
        if key in (_CTRL_A, _CTRL_B, _CTRL_C, _CTRL_D, b"\r"):
            _write("\n")
            if key == _CTRL_A:
                return
            if key == _CTRL_D:
                raise SystemExit
            if key == _CTRL_B:
                _write(banner + "\n")
            if key != b"\r":
                block = b""
            elif line.endswith(b":") or (block and line):
                block += line + b"\n"
            elif block or line:
                run(block + line, mode="single")
                block = b""
            line = b""
            _write("... " if block else ">>> ")
        elif key in b"\x08\x7f":
            _write("\b \b" if line else "")
            line = line[:-1]
        elif key >= b" ":
            _write(key)
            line += key
