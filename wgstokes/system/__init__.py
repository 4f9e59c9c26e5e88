"""The block system, its right-hand side and its nullspace."""
