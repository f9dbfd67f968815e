"""The errors that the command line reports as one message, without a traceback."""


class LowtideError(Exception):
    """Something outside the program went wrong. The message names the cause and the cure."""

    exit_status = 1


class InputError(LowtideError):
    """A file, flag or setting is wrong. The message names it, the line or key, and the cure."""

    exit_status = 2
