"""A board's main.py. It starts the firmware in the slot with the highest number.

`lowtide flash` fills a folder of another name, and then renames it to the next slot.
"""

import gc
import os
import sys

# Collecting only when the heap is full scatters live objects, and TLS needs 16 KB in one piece.
gc.threshold(8192)
try:
    numbers = [name[4:] for name in os.listdir() if name.startswith("slot")]
    slot = "slot%d" % max(int(number) for number in numbers if number.isdigit())
    sys.path.insert(0, slot)
    from lowtide_edge import app
except Exception as error:
    # No watchdog runs yet, so the board rests at the prompt and does not loop.
    print("the firmware is damaged:", repr(error) + ". Run lowtide flash again.")
else:
    app.main(slot + "/")
