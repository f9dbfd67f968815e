"""A site that is one seat in its parent's auction."""
