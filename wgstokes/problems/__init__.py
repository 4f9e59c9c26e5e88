"""What users hold: problems, time steppers and building blocks."""
