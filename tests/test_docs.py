"""Every example in the manual runs, and every link in it leads somewhere."""

import re
import runpy
import shlex
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from support import EXAMPLES, ROOT

from symcal.studies import kalman, medrue

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_of_a_page_run_in_order(page, cli, tmp_path, monkeypatch):
    """Blocks marked `console` install things or take minutes, and are not run here."""
    shutil.copytree(EXAMPLES, "examples")
    monkeypatch.syspath_prepend(tmp_path)
    names, said = {}, ""
    for language, block in re.findall(r"```(\w*)\n(.*?)```", page.read_text(), re.DOTALL):
        if language == "python":
            exec(block, names)
        elif language == "sh":
            said = "".join(cli(*shlex.split(line)[1:]) for line in block.splitlines())
        elif language == "text":
            assert block in said
        elif language == "toml":
            Path("job.toml").write_text(block)
        elif language == "c":
            subprocess.run(
                ["cc", "-fsyntax-only", "-Werror", "-Ic/arm", "-xc", "-"],
                input=block,
                text=True,
                check=True,
            )
        else:
            assert language == "console"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\(([^)#]+)(?:#([^)]+))?\)", page.read_text()):
        assert (page.parent / target).exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("name", ["delta", "stewart"])
def test_the_parallel_robots_recover_their_errors(name):
    names = runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
    robot, truth = names["robot"], names["made"].truth
    assert np.abs(truth - robot.nominal).max() > 1e-3
    np.testing.assert_allclose(names["calibration"].values, truth, rtol=0, atol=2e-5)


def test_the_example_readings_are_what_their_script_prints(capsys):
    runpy.run_path(str(EXAMPLES / "make_readings.py"))
    printed = np.genfromtxt(capsys.readouterr().out.splitlines(), delimiter=",", skip_header=1)
    np.testing.assert_allclose(
        printed, np.genfromtxt(EXAMPLES / "readings.csv", delimiter=",", skip_header=1), atol=2e-3
    )


@pytest.mark.parametrize(
    ("study", "options"), [(medrue, {"pool": 130}), (kalman, {})], ids=["medrue", "kalman"]
)
def test_a_study_fills_every_block_of_its_page_and_keeps_its_prose(study, options, tmp_path):
    name = f"{study.__name__.rpartition('.')[2]}.md"
    blank = re.sub(
        r"(<!-- (?!end)[^>]* -->\n).*?(<!-- end -->)",
        r"\1\2",
        (ROOT / "docs" / name).read_text(),
        flags=re.DOTALL,
    )
    (tmp_path / name).write_text(blank)
    study.run(tmp_path, draws=3, **options)
    filled = (tmp_path / name).read_text()
    assert re.sub(r"^(\| |!\[).*\n", "", filled, flags=re.MULTILINE) == re.sub(
        r"^\| .*\n", "", blank, flags=re.MULTILINE
    )
    assert "-->\n<!-- end" not in filled
    assert "nan" not in filled.split()
    assert all((tmp_path / link).stat().st_size for link in re.findall(r"!\[.*\]\((.*)\)", filled))
