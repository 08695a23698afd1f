"""One thing that the user should know, and how it bears on the verdict."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from symcal.runtime.calibration.record import VERDICTS, Verdict


class Finding(NamedTuple):
    """`verdict` is the best that a fit with this finding can get. `text` ends in the remedy."""

    verdict: Verdict
    text: str


def worst(findings: Iterable[Finding]) -> Verdict:
    return max((x.verdict for x in findings), key=VERDICTS.index, default="good")
