"""What an earlier release stored opens whole. The samples in formats/ are never rewritten."""

import json

import numpy as np
import pytest
from support import ROOT, python

import symcal


@pytest.fixture(params=sorted((ROOT / "tests/formats").glob("[0-9]*")), ids=lambda path: path.name)
def samples(request):
    return request.param, json.loads((request.param / "expected.json").read_text())


def test_a_calibration(samples, tmp_path):
    folder, expected = samples
    result = symcal.load_calibration(folder)
    np.testing.assert_allclose(
        result.predict(expected["q"]), expected["predicted"], rtol=0, atol=1e-12
    )
    symcal.save_calibration(result, tmp_path)
    old, new = (json.loads((each / "calibration.json").read_text()) for each in (folder, tmp_path))
    assert old | {"format": 0} == {key: new[key] for key in old} | {"format": 0}


def test_a_calibration_is_built_into_c_beside_its_model_as_lowered_today(samples, tmp_path):
    folder, options = samples[0], {"target": "c", "calibration": samples[0]}
    made = symcal.compile(ROOT / "examples/arm.urdf", "arm", tmp_path, **options)
    offset = symcal.load_calibration(folder).parameters["joint_2.offset"].value
    assert repr(abs(offset)) in (made.path / "arm.c").read_text()

    longer = tmp_path / "arm.urdf"
    longer.write_text((ROOT / "examples/arm.urdf").read_text().replace("0 0 0.33", "0 0 0.331"))
    with pytest.raises(symcal.InputError, match="another model"):
        symcal.compile(longer, "arm", tmp_path, **options)


def test_a_job(samples):
    result = symcal.calibrate(samples[0] / "job.toml")
    assert [table.sigma for table in result.tables] == [(2e-4,) * 3]
    assert result.held_out[0].after.mean < 3e-4


def test_a_filter(samples):
    folder, expected = samples
    live = symcal.load("ur5").resume_filter(folder / "filter.json")
    assert live.update(expected["q"][0], expected["reading"]).status == "ok"
    np.testing.assert_allclose(live.values, expected["filtered"], rtol=0, atol=1e-11)


def test_a_compiled_package(samples):
    code = "from link import robot; print(robot.linearize('position', [0.0])[1].tolist())"
    assert python(code, cwd=samples[0]).replace("-0", "0").strip() == "[[0.0, 1.0], [1.0, 0.0]]"
