"""Who wants how much: each slot's ladders, bids and winners."""
