"""Who gets it: the room under the limit, and the grants that fit into it."""
