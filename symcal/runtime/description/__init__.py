"""A robot as plain data."""

from symcal.runtime import legacy

__getattr__ = legacy.names_of(__name__)
