"""The tool touches something. Nothing is read: the values are gaps, and are zero."""

from __future__ import annotations

import numpy as np

from symcal.runtime.base.arrays import Floats, Mask
from symcal.runtime.measurements.vector import MeasurementType


class Contact(MeasurementType):
    is_contact = True

    def is_dropout(self, values: Floats) -> Mask:
        return np.asarray(np.isinf(values).any(axis=-1))
