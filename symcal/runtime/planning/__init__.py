"""Which poses to measure, and what they will achieve."""

from symcal.runtime import legacy

__getattr__ = legacy.names_of(__name__)
