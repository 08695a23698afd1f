"""Jinja templates of the C, Cython and package files that the compiler writes."""
