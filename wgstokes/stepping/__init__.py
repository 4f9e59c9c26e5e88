"""Time stepping: BDF2, the size of its steps, and their solution by splitting."""
