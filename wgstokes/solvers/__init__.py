"""Direct and iterative solvers for the block system."""
