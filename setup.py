"""Builds the built-in robots' kernels, and installs templates/ and generated/ in the package."""

import os
import runpy
from pathlib import Path

import numpy
from setuptools import Extension, find_packages, setup
from setuptools.command.build_ext import build_ext

FLAGS = runpy.run_path("symcal/compiler/flags.py")["FLAGS"]
SOURCES = ("_kernels.pyx", "blocks.c", "driver.c")
ROBOTS = sorted(path.parent for path in Path("generated").glob("*/robot.json"))
BINDING = Path("generated/one_link/_kernels.c")


class BuildAndKeepBinding(build_ext):  # type: ignore[misc]
    """Install Cython's output too, so that a user's first robot need not wait for it."""

    def run(self) -> None:
        super().run()
        if BINDING.is_file() and not self.editable_mode:
            installed = Path(self.build_lib, "symcal", BINDING)
            installed.parent.mkdir(parents=True, exist_ok=True)
            installed.write_bytes(BINDING.read_bytes())


setup(
    packages=[
        *find_packages(include=["symcal", "symcal.*"]),
        "symcal.templates",
        "symcal.generated",
        *(f"symcal.generated.{robot.name}" for robot in ROBOTS),
    ],
    package_dir={
        "symcal": "symcal",
        "symcal.templates": "templates",
        "symcal.generated": "generated",
    },
    package_data={"": ["py.typed", "*.j2", "*.css", "robot.json"]},
    include_package_data=False,
    ext_modules=[
        Extension(
            f"symcal.generated.{robot.name}._kernels",
            [(robot / source).as_posix() for source in SOURCES],
            depends=[header.as_posix() for header in robot.glob("*.h")],
            include_dirs=[robot.as_posix(), numpy.get_include()],
            extra_compile_args=FLAGS,
            optional=True,  # without a C compiler, the NumPy back end takes over
        )
        for robot in ROBOTS
    ],
    cmdclass={"build_ext": BuildAndKeepBinding},
    options={"build_ext": {"parallel": os.cpu_count()}},
)
