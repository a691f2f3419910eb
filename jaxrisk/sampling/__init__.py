"""Point sets on the unit cube."""
