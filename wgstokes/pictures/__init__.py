"""Pictures of functions, drawn by all ranks together."""
