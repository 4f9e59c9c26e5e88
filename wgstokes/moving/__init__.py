"""Meshes that follow their boundaries."""
