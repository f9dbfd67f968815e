"""Runs the test modules named on the command line under MicroPython, which has no pytest."""

import sys

sys.modules["network"] = sys  # The firmware is one module, and the Unix port has no radio.
count = 0
for name in sys.argv[1:]:
    module = __import__(name)
    for function in sorted(dir(module)):
        if function.startswith("test_"):
            getattr(module, function)()
            count += 1
print(sys.implementation.name, count, "passed")
