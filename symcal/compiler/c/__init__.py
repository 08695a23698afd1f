"""Kernels as C: printing and building them."""
