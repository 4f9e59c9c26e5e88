"""What can be computed from a solution: forces, errors and derived fields."""
