"""Compilation is most of a test run. These make it quicker."""

import gc
import os
import subprocess
from pathlib import Path

from pytensor import config
from pytensor.link.c.cmodule import GCC_compiler, std_include_dirs

HEADERS = ("Python.h", "math.h", "numpy/arrayobject.h", "vector", "algorithm")


def collect_garbage_less_often():
    gc.freeze()
    gc.set_threshold(50_000)


def precompile_headers():
    """Each of PyMC 5's hundreds of C modules would spend most of its time on parsing them."""
    header = Path(config.compiledir) / "common.h"
    if not config.cxx or " " in str(header):
        return
    header.write_text("".join(f"#include <{name}>\n" for name in HEADERS))
    flags = ["-fno-math-errno", *GCC_compiler.compile_args()]  # those that PyTensor will pass
    flags += [f"-I{folder}" for folder in std_include_dirs()]
    subprocess.run([config.cxx, *flags, "-x", "c++-header", header], check=True)
    config.gcc__cxxflags += f" -include {header}"
    os.environ["PYTENSOR_FLAGS"] += f" -include {header}"  # its last flag is the compiler's
