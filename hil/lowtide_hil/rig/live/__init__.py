"""A free-running emulated board on the wall clock, as `lowtide emulate` gives it."""
