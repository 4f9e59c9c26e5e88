"""What is computed or drawn from a solution."""
