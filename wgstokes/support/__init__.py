"""Plumbing that knows nothing of flow: ranks, the compiler, arguments and PETSc operators."""
