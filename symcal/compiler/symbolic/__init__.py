"""Kernels as closed forms in SymPy."""
