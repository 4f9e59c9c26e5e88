"""What the flow carries: scalars, particles and statistics."""
