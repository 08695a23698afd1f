"""report.html: one self-contained page, with the verdict first."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from symcal import __version__
from symcal.errors import listing
from symcal.files import resource
from symcal.io import charts
from symcal.io.exports import Exports
from symcal.io.markup import Markup, join, table, tag
from symcal.runtime import noise
from symcal.runtime.calibration import Calibration, Errors
from symcal.runtime.terms import curve_basis
from symcal.runtime.weighting import OUTLIER_TRUST
from symcal.runtime.wording import amount, quantity, shown

_MOST_OUTLIERS = 500


def report_html(calibration: Calibration, exports: Exports) -> str:
    title = f"Calibration of {calibration.robot.name}"
    sections = {
        "Errors on held-out poses": _histograms(calibration),
        "Residuals by row and by joint": _residuals(calibration),
        "Error terms and joint curves": _terms(calibration),
        "Parameters": _parameters(calibration),
        "Blind spots": _blind_spots(calibration),
        "Outliers": _outliers(calibration),
        "Data and files": _provenance(calibration, exports),
    }
    filled = {heading: join(parts) for heading, parts in sections.items()}
    head = [
        Markup('<meta charset="utf-8"><meta name="viewport" content="width=device-width">'),
        tag("title", title),
        tag("style", Markup((resource("templates") / "report.css").read_text())),
    ]
    body = [
        tag("h1", title),
        _verdict(calibration),
        *(
            tag("section", tag("h2", heading), content)
            for heading, content in filled.items()
            if content
        ),
        tag("footer", f"Made by symcal {__version__}."),
    ]
    return f"<!DOCTYPE html>\n{tag('html', tag('head', *head), tag('body', *body), lang='en')}\n"


def _name(calibration: Calibration, errors: Errors) -> str:
    several = len(calibration.tables) > 1
    return errors.quantity + f" in table {errors.table + 1}" * several


def _verdict(calibration: Calibration) -> Markup:
    grade, words = calibration._verdict()
    parts = [tag("h2", "Verdict"), tag("p", words[0].upper() + words[1:], class_="verdict")]
    rows = []
    for errors in calibration.held_out:
        figures = (
            amount(x, errors.unit) for s in (errors.before, errors.after) for x in (s.mean, s.max)
        )
        rows.append([_name(calibration, errors), errors.rows, *figures])
    if rows:
        first = calibration.held_out[0]
        change = (tag("b", amount(each.mean, first.unit)) for each in (first.before, first.after))
        parts.append(
            tag(
                "p",
                f"Mean held-out {first.quantity} error: ",
                next(change),
                " before, ",
                next(change),
                " after.",
                class_="headline",
            )
        )
        parts.append(
            table(
                ["Held out", "rows", "mean before", "max before", "mean after", "max after"], rows
            )
        )
        parts.append(
            tag(
                "p",
                "Held-out poses took no part in the fit that predicted them. Before is the "
                "nominal robot, with only the instrument and the tool placed.",
                class_="aside",
            )
        )
    if calibration.notes:
        parts.append(tag("ul", *(tag("li", note) for note in calibration.notes)))
    return tag("section", *parts, class_=grade)


def _histograms(calibration: Calibration) -> Iterator[Markup]:
    for errors, samples in zip(calibration.held_out, calibration._work.held_out, strict=True):
        unit, factor = shown(errors.unit)
        for moment, values in zip(("before", "after"), samples, strict=True):
            title = f"{_name(calibration, errors)}, {moment}"
            yield charts.histogram(title, values * factor, f"error [{unit}]", moment)


def _residuals(calibration: Calibration) -> Iterator[Markup]:
    problem, fit = calibration._work.problem, calibration._work.fit
    for series, weighting in zip(problem.series, fit.weightings, strict=True):
        if not len(series):
            continue
        wild = weighting.trust < OUTLIER_TRUST
        rows = np.union1d(np.arange(0, len(series), -(-len(series) // 5000)), np.flatnonzero(wild))
        series, wild = series[rows], wild[rows]
        residuals = np.nan_to_num(problem.residuals(series, fit.values, fit.terms))
        groups = [
            g for g in noise.unit_groups(series.measurement) if not series.missing[:, g].all()
        ]
        yield tag("h3", series.readings.source or series.measurement.name)
        for group in groups:
            si = series.measurement.units[group.start]
            unit, factor = shown(si)
            sizes = np.linalg.norm(residuals[:, group], axis=1) * factor
            label, name = f"residual [{unit}]", quantity(series.measurement.name, si, len(groups))
            across = "line of the file" if series.readings.source else "row"
            yield charts.scatter(name, series.readings.lines, sizes, wild, (across, label), 910)
            for joint, q in zip(
                problem.robot._description.joints, series.readings.q.T, strict=True
            ):
                if group is groups[0]:
                    joint_unit, joint_factor = shown(joint.unit)
                    yield charts.scatter(
                        joint.name, q * joint_factor, sizes, wild, (joint_unit, label), 297
                    )


def _terms(calibration: Calibration) -> Iterator[Markup]:
    if calibration.gains:
        rows = (
            [g.name, amount(g.residual, g.unit), f"{g.evidence:+.0f}"] for g in calibration.gains
        )
        yield table(["Model, term by term", "rms residual", "gain in log evidence"], rows)
    values = calibration._all_values[len(calibration.covariance) :]
    ends = np.cumsum([term.size for term in calibration.terms])
    for term, coefficients in zip(calibration.terms, np.split(values, ends), strict=False):
        if term.effect == "curve":
            joint = calibration.robot._description.joints[term.joint]
            unit, factor = shown(joint.unit)
            q = np.linspace(term.lower, term.upper, 1500)
            error = coefficients @ curve_basis(term, q)
            yield charts.curve(
                joint.name,
                q * factor,
                error * factor,
                (f"reading [{unit}]", f"true - reading [{unit}]"),
            )


def _parameters(calibration: Calibration) -> Iterator[Markup]:
    def row(name: str) -> list[str]:
        estimate = calibration.parameters[name]
        unit, factor = shown(estimate.unit)
        half = 1.96 * estimate.sigma * factor
        places = min(
            max(2 - math.floor(math.log10(half or 1)), 0), 12
        )  # no digits beyond the doubt
        numbers = (estimate.nominal, estimate.value, estimate.value - estimate.nominal)
        texts = (f"{x * factor:z.{places}f}" for x in numbers)
        source = "prior" if estimate.sigma > 0.9 * estimate.prior_sigma else "data"
        return [name, unit, *texts, f"± {half:.{places}f}", source]

    fitted = [name for name, estimate in calibration.parameters.items() if estimate.fitted]
    yield table(
        ["Parameter", "unit", "nominal", "value", "change", "95% interval", "set by"],
        (row(name) for name in fitted if ".curve." not in name),
    )
    yield tag(
        "p",
        "Several parameters can move the tool alike. Each then keeps a wide interval, though "
        "together they are well known.",
        class_="aside",
    )
    if held := [x for x in calibration.robot.parameter_names if x not in fitted]:
        yield tag("p", f"Held at their nominal values: {listing(held, 200)}.", class_="aside")


def _blind_spots(calibration: Calibration) -> Iterator[Markup]:
    if expected := calibration.expected:
        rows = (
            [
                tag(
                    "span",
                    text.strip(),
                    style=f"padding-left:{len(text) - len(text.lstrip()) - 2}ch",
                ),
                amount(size, "m"),
            ]
            for text, size in expected._rows()
        )
        yield table([f"Expected position error {expected.where}", "rms"], rows)
        yield tag(
            "p",
            "This follows from the uncertainty of the parameters, for errors of the size of "
            "their priors. The parts add in squares. What the model does not describe comes "
            "on top.",
            class_="aside",
        )


def _outliers(calibration: Calibration) -> Iterator[Markup]:
    for each in calibration.tables:
        found = (
            f"{'line' if each.source else 'row'} {listing(each.outliers, _MOST_OUTLIERS)}"
            if each.outliers
            else "none"
        )
        yield tag("p", f"{each.source or each.kind}: {found}.")


def _provenance(calibration: Calibration, exports: Exports) -> Iterator[Markup]:
    rows = (
        [
            x.source or "arrays",
            x.kind,
            x.rows,
            x.dropouts,
            len(x.outliers),
            calibration._noise_text(x),
        ]
        for x in calibration.tables
    )
    yield table(["Table", "kind", "rows", "dropouts", "outliers", "noise (1 sigma)"], rows)
    yield tag(
        "p",
        f"Method: {calibration.method}. Files: {', '.join(['calibration.json', *exports.files])}.",
    )
    yield from (tag("p", remark) for remark in exports.remarks)
