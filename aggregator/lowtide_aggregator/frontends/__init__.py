"""What people and other programs see of a gateway, which knows nothing of them."""
