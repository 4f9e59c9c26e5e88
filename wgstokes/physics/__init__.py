"""What the user states: conditions, materials and their data."""
