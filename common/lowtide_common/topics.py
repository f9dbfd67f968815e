"""The MQTT topics of the control protocol."""

CALL = "lowtide/call"
GRANTS = "lowtide/grants/"  # + page number
UP = "lowtide/up/"  # + board name
DOWN = "lowtide/down/"  # + board name
