"""The command `python -m wgstokes`: a first look at a mesh file."""
