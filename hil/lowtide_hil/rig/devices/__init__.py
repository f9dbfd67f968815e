"""Emulated cars, chargers and adapters: state machines with no I/O and no clock."""
