"""`history.db`: what the gateway remembers, and how it gets there."""
