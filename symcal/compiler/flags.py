"""C compiler flags for kernels. Imports nothing, because setup.py reads it too."""

FLAGS = [
    # The graph is optimised already. -O2 takes twice as long and gives no faster kernel.
    "-O1",
    "-g0",
    "-fexpensive-optimizations",  # without it, GCC fuses no multiply-adds
    "-ffp-contract=fast",
    "-fno-math-errno",
    "-fvisibility=hidden",
    "-DNPY_NO_DEPRECATED_API=NPY_1_7_API_VERSION",
]
