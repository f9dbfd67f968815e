"""Boards that are MicroPython processes, in lock step with the rig's clock."""
