"""The site as it is really built. Nothing here shares a formula with the gateway."""
