"""The weak gradient: facet jumps, local kernels, condensation and the matrix-free operator."""
