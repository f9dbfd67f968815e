"""A board's main.py. It starts the firmware in the slot with the highest number.

A slot that came over the air holds a file "trial". It is started once, with that file renamed to
"tried", and is set aside at the next boot unless its firmware has removed the file by then.
"""

import gc
import os
import sys

import machine

# Collecting only when the heap is full scatters live objects, and TLS needs 16 KB in one piece.
gc.threshold(8192)
slot = ""
try:
    while True:
        numbers = [name[4:] for name in os.listdir() if name.startswith("slot")]
        slot = "slot%d" % max(int(number) for number in numbers if number.isdigit())
        if "tried" not in os.listdir(slot):
            break
        os.rename(slot, "failed")
    if "trial" in os.listdir(slot):
        os.rename(slot + "/trial", slot + "/tried")
        machine.WDT(timeout=8000)
    sys.path.insert(0, slot)
    from lowtide_edge import app

    app.main(slot + "/")
except Exception as error:
    if "tried" in os.listdir(slot):
        print("going back:", repr(error))
        with open(slot + "/why", "w") as file:
            file.write(repr(error))
        machine.reset()
    # Only a trial has a watchdog by now, so the board rests at the prompt and does not loop.
    state = "out of memory:" if isinstance(error, MemoryError) else "damaged:"
    print("the firmware is", state, repr(error) + ". Run lowtide flash again.")
