"""python benchmarks/run.py [kernels] [jobs] [accuracy] [verdicts]: print the tables of the docs."""

import importlib
import sys

if __name__ == "__main__":
    for name in sys.argv[1:] or ["kernels", "jobs"]:
        for text in importlib.import_module(name).run():
            print(text, end="\n\n", flush=True)
