"""What the Unix port would hide: size, floats, and modules that a board lacks."""

import ast
import re
import subprocess
from pathlib import Path

from lowtide_aggregator.flashing import firmware
from lowtide_hil.rig import micropython

TESTS = Path(__file__).parents[1] / "firmware"

# Built in or frozen in the stock ESP32_GENERIC and RPI_PICO_W images since 1.22. `make lint`
# checks every name used against each port's stubs.
ON_BOTH_PORTS = {
    "binascii", "collections", "errno", "gc", "json", "machine", "network", "os", "random",
    "select", "socket", "ssl", "struct", "sys", "time",
}  # fmt: skip


def nodes():
    for name, source in firmware.sources().items():
        for node in ast.walk(ast.parse(source.read_text())):
            yield name, node


def test_firmware_logic_passes_on_micropython_as_compiled(tmp_path):
    for name, source in firmware.sources().items():
        target = tmp_path / name
        target.parent.mkdir(parents=True, exist_ok=True)
        target.with_suffix(".mpy").write_bytes(firmware.compiled(source, name))
    files = sorted(TESTS.glob("test_*.py"))
    command = [*micropython.command(), TESTS / "run.py", *(file.stem for file in files)]
    done = subprocess.run(
        command, env={"MICROPYPATH": f":{tmp_path}"}, capture_output=True, text=True
    )
    count = sum(len(re.findall(r"^def test_", file.read_text(), re.M)) for file in files)
    assert done.stdout + done.stderr == f"micropython {count} passed\n"


def test_all_firmware_compiles_to_32_kb():
    sizes = [len(firmware.compiled(source, name)) for name, source in firmware.sources().items()]
    assert 20_000 < sum(sizes) <= 32_000


def test_firmware_has_no_floats():
    found = [
        (name, ast.dump(node))
        for name, node in nodes()
        if isinstance(node, ast.Div | ast.Pow)
        or (isinstance(node, ast.Constant) and isinstance(node.value, float))
        or (isinstance(node, ast.Name) and node.id in ("float", "pow", "random", "uniform"))
    ]
    assert found == []


def test_firmware_imports_only_what_both_ports_have():
    imported = set()
    for _, node in nodes():
        if isinstance(node, ast.Import):
            imported |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            imported.add(node.module)
    assert {name.split(".")[0] for name in imported} - {*firmware.PACKAGES} <= ON_BOTH_PORTS
