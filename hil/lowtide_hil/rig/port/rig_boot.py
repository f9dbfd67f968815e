"""Stands in for a board's hardware, then runs main.py as MicroPython does at boot.

Arguments: the descriptors of the control line and of both UARTs, a seed, and the access
point's password.
"""

import random
import sys

import rig_machine
import rig_network
import rig_socket
import rig_time
import wire

sys.modules.update(machine=rig_machine, network=rig_network, socket=rig_socket, time=rig_time)
random.seed(int(sys.argv[4]))
wire.listen()
import main  # noqa: E402, F401
