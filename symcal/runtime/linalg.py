"""Factorisations of normal equations, whose columns may differ in scale by many orders."""

from __future__ import annotations

import numpy as np

from symcal.errors import JobError
from symcal.runtime.arrays import Floats

ROUNDING = 1e-13  # of each diagonal entry: what summing the equations may have lost


def triangle(matrix: Floats) -> Floats:
    """The R of a QR factorisation: the same inner products of columns, in far fewer rows."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def inverse(matrix: Floats, damping: float = 0.0) -> Floats:
    """With the columns scaled to unit norm on the way, and `damping` added to that diagonal."""
    root = inverse_root(matrix, damping)
    return root.T @ root


def inverse_root(matrix: Floats, damping: float = 0.0) -> Floats:
    """A triangular R for which R^T R is the `inverse`."""
    diagonal = matrix.diagonal()
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    unit = matrix * scale * scale[:, None]
    for attempt in range(8):
        np.fill_diagonal(unit, 1 + damping + ROUNDING * 100.0**attempt)
        try:
            return _invert_triangle(np.asarray(np.linalg.cholesky(unit))) * scale
        except np.linalg.LinAlgError:
            continue
    raise JobError("the equations overflow; check the units of the readings and of sigma")


def _invert_triangle(lower: Floats) -> Floats:
    """By halves, since NumPy knows no triangular inverse and its general one is far slower."""
    if len(lower) <= 64:
        return np.asarray(np.linalg.inv(lower.T)).T  # an upper triangle is never pivoted
    half, result = len(lower) // 2, np.zeros_like(lower)
    result[:half, :half] = _invert_triangle(lower[:half, :half])
    result[half:, half:] = _invert_triangle(lower[half:, half:])
    result[half:, :half] = -result[half:, half:] @ lower[half:, :half] @ result[:half, :half]
    return result
