"""What the Unix port would hide: size, floats, and modules that a board lacks."""

import ast
import re
import shutil
import subprocess
from pathlib import Path

from lowtide_aggregator.flashing import firmware
from lowtide_hil.rig import micropython

TESTS = Path(__file__).parents[1] / "firmware"

# Built in or frozen in the stock ESP32_GENERIC and RPI_PICO_W images since 1.22. `make lint`
# checks every name used against each port's stubs.
ON_BOTH_PORTS = {
    "array", "binascii", "collections", "errno", "gc", "hashlib", "json", "machine", "network",
    "os", "random", "select", "socket", "ssl", "struct", "sys", "time",
}  # fmt: skip


def nodes():
    for name, source in firmware.sources().items():
        for node in ast.walk(ast.parse(source.read_text())):
            yield name, node


def test_firmware_logic_passes_on_micropython_as_compiled(tmp_path):
    for name, content in firmware.all_modules().items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(content)
    files = sorted(TESTS.glob("test_*.py"))
    for file in files:
        (tmp_path / file.name).write_text(firmware.adapted(file.read_text()))
    command = [*micropython.command(), shutil.copy(TESTS / "run.py", tmp_path)]
    command += [file.stem for file in files]
    done = subprocess.run(
        command, env={"MICROPYPATH": f":{tmp_path}"}, capture_output=True, text=True
    )
    count = sum(len(re.findall(r"^def test_", file.read_text(), re.M)) for file in files)
    assert done.stdout + done.stderr == f"micropython {count} passed\n"


def test_all_firmware_compiles_to_40_kb():
    assert 20_000 < sum(map(len, firmware.all_modules().values())) <= 40_000


def test_firmware_has_no_floats():
    found = [
        (name, ast.dump(node))
        for name, node in nodes()
        if isinstance(node, ast.Div | ast.Pow)
        or (isinstance(node, ast.Constant) and isinstance(node.value, float))
        or (isinstance(node, ast.Name) and node.id in ("float", "random", "uniform"))
        or (isinstance(node, ast.Call) and ast.unparse(node.func) == "pow" and len(node.args) < 3)
    ]
    assert found == []


def test_firmware_imports_only_what_both_ports_have():
    imported = set()
    texts = [*firmware.built().values(), firmware.loader()]
    for node in (node for text in texts for node in ast.walk(ast.parse(text))):
        if isinstance(node, ast.Import):
            imported |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            imported.add(node.module)
    assert {name.split(".")[0] for name in imported} - {*firmware.PACKAGES} <= ON_BOTH_PORTS
