"""Boards on the wall clock: the free-running emulated board, and the rig for a physical one."""
