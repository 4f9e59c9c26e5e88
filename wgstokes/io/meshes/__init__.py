"""Mesh files in, as distributed meshes with their tags."""
