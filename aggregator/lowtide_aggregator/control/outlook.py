"""A released import path. New code finds `Auto` in `control.policy` or `lowtide_hil.rig`."""

from lowtide_aggregator.control.policy import Auto

__all__ = ["Auto"]
