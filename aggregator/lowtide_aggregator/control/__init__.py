"""Decisions: state machines that take time and readings as arguments and do no I/O."""
