"""The folder of results of one calibration."""

from __future__ import annotations

from pathlib import Path

from symcal.files import StrPath, write_files
from symcal.io import exports
from symcal.io.calibration_file import calibration_text
from symcal.io.job import Job, job_text
from symcal.io.report import report_html
from symcal.runtime.calibration import Calibration


def write_results(
    calibration: Calibration, folder: StrPath, job: Job | None = None, keep: list[str] | None = None
) -> str:
    """Returns what was written, in words. No file in `keep`, nor any input, is overwritten."""
    folder = Path(folder)
    files: dict[str, str | bytes] = {"calibration.json": calibration_text(calibration)}
    remarks, stale = [], []
    if calibration._work:
        exported = exports.export(calibration)
        files |= {"report.html": report_html(calibration, exported), **exported.files}
        remarks, stale = exported.remarks, [name for name in exports.NAMES if name not in files]
    if job:
        files["job.toml"] = job_text(job, folder)
    inputs = {Path(path).resolve() for path in [*(keep or []), *(job.inputs if job else [])]}
    places = {}
    for name, content in files.items():
        path = folder / name
        while path.resolve() in inputs:
            path = path.with_suffix(f".new{path.suffix}")
        places[path] = content
    stale = stale if (folder / "calibration.json").exists() else []
    write_files(places)
    for path in (folder / name for name in stale):  # an earlier run's would pass for this one's
        if path.is_file() and path.resolve() not in inputs:
            path.unlink()
    return "\n".join([f"Wrote {folder}: {', '.join(path.name for path in places)}", *remarks])
