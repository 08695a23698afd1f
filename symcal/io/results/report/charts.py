"""The report's three kinds of chart, as inline SVG. Importing matplotlib would outlast the fit."""

from __future__ import annotations

import math

import numpy as np

from symcal.io.results.report.markup import Markup, tag
from symcal.runtime.base.arrays import Floats, Mask

_HEIGHT, _LEFT, _RIGHT, _TOP, _BOTTOM = 200, 48, 14, 10, 38
_MOST_DOTS = 2500


class _Axes:
    def __init__(self, x: Floats, y: Floats, width: int) -> None:
        self._width = width
        self._x, self._y = _span(x), _span(y)

    def x(self, values: Floats | float) -> Floats:
        return np.asarray(np.interp(values, self._x, (_LEFT, self._width - _RIGHT)))

    def y(self, values: Floats | float) -> Floats:
        return np.asarray(np.interp(values, self._y, (_HEIGHT - _BOTTOM, _TOP)))

    def figure(self, title: str, x_label: str, y_label: str, *marks: Markup) -> Markup:
        floor, parts = _HEIGHT - _BOTTOM, []
        for value in _ticks(*self._y):
            y = float(self.y(value))
            parts.append(tag("line", x1=_LEFT, x2=self._width - _RIGHT, y1=y, y2=y, class_="grid"))
            parts.append(tag("text", f"{value:g}", x=_LEFT - 5, y=y + 4, text_anchor="end"))
        for value in _ticks(*self._x):
            parts.append(_centred(f"{value:g}", x=float(self.x(value)), y=floor + 15))
        parts.append(_centred(x_label, x=(_LEFT + self._width - _RIGHT) / 2, y=_HEIGHT - 5))
        parts.append(_centred(y_label, transform=f"translate(10 {floor // 2}) rotate(-90)"))
        box = f"0 0 {self._width} {_HEIGHT}"
        picture = tag("svg", *parts, *marks, viewBox=box, role="img", aria_label=title)
        return tag("figure", tag("figcaption", title), picture, style=f"width:{self._width}px")


def histogram(title: str, values: Floats, label: str, style: str) -> Markup:
    bins = int(np.clip(len(values) ** 0.5, 6, 30))
    counts, edges = np.histogram(values, bins, range=(0, values.max() or 1))
    axes = _Axes(edges, np.append(counts, 0), 450)
    sides, tops, floor = axes.x(edges), axes.y(counts), float(axes.y(0))
    bars = (
        tag("rect", x=left, y=top, width=right - left - 1, height=floor - top, class_=style)
        for left, right, top in zip(sides, sides[1:], tops, strict=False)
    )
    return axes.figure(title, label, "rows", *bars)


def scatter(
    title: str, x: Floats, y: Floats, outliers: Mask, labels: tuple[str, str], width: int
) -> Markup:
    """The `outliers` do not stretch the scale: those beyond it are marked at the top."""
    axes = _Axes(x, np.append(y[~outliers], 0), width)
    marks = []
    for chosen, style in ((~outliers, "dots"), (outliers, "dots outlier")):
        rows = np.flatnonzero(chosen)[:: math.ceil(max(chosen.sum(), 1) / _MOST_DOTS)]
        places = zip(axes.x(x[rows]), axes.y(y[rows]), strict=True)
        dots = "".join(f"M{a:.1f} {b:.1f}h0" for a, b in places)
        if dots:
            marks.append(tag("path", d=dots, class_=style))
    return axes.figure(title, *labels, *marks)


def curve(title: str, x: Floats, y: Floats, labels: tuple[str, str]) -> Markup:
    axes = _Axes(x, y, 450)
    points = " ".join(f"{a:.1f},{b:.1f}" for a, b in zip(axes.x(x), axes.y(y), strict=True))
    return axes.figure(title, *labels, tag("polyline", points=points, class_="curve"))


def _centred(text: str, **place: object) -> Markup:
    return tag("text", text, **place, text_anchor="middle")


def _span(values: Floats) -> tuple[float, float]:
    low, high = float(values.min()), float(values.max())
    return (low, high) if high - low > 1e-9 * max(abs(high), 1e-9) else (low - 1, high + 1)


def _ticks(low: float, high: float) -> list[float]:
    rough = (high - low) / 5
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(power * multiple for multiple in (1, 2, 5, 10) if power * multiple >= rough)
    return [i * step for i in range(math.ceil(low / step), math.floor(high / step) + 1)]
