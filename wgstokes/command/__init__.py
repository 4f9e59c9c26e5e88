"""The command `python -m wgstokes`: a first look at a mesh, and studies from case files."""
