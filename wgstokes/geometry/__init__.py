"""Cells, facets and finite element spaces."""
