"""The rig of emulated boards, and studies on the NumPy model."""
