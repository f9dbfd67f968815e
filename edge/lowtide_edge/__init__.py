"""The firmware of a charger board."""
