"""Boards that are the firmware's decision code, run by this interpreter with no I/O."""
