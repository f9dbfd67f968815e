"""What the meters show: the base load, their own faults, and where each charger really draws."""
