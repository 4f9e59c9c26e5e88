"""Meshes in, results and checkpoints out."""
