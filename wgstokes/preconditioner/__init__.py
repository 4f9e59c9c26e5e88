"""Approximate inverses of the block system, for the iterative solver."""
