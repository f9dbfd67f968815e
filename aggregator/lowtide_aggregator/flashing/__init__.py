"""Puts the firmware on boards. The firmware is only ever handled as files here."""
