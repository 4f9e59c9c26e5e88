"""The projection on divergence-free velocities, which split steps and loose solves share."""
