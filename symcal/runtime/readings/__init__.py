"""What was measured, and at which poses."""

from symcal.runtime import legacy

__getattr__ = legacy.names_of(__name__)
