"""Compilation is most of a test run. These make it quicker."""

import functools
import gc
import os
import subprocess
from pathlib import Path

from pytensor import config
from pytensor.graph.rewriting import basic as rewriting
from pytensor.link.c.cmodule import GCC_compiler, std_include_dirs
from pytensor.tensor.elemwise import DimShuffle

HEADERS = ("Python.h", "math.h", "numpy/arrayobject.h", "vector", "algorithm")


def collect_garbage_less_often():
    gc.freeze()
    gc.set_threshold(50_000)


def remember_what_pytensor_looks_up():
    """An Op's bases, for each graph; and under PyTensor 2 a C file, for each shuffle."""
    if hasattr(rewriting, "_compose_mro"):
        bases = functools.cache(rewriting._compose_mro)
        rewriting._compose_mro = lambda kind, among: bases(kind, frozenset(among))
    if hasattr(DimShuffle, "load_c_code"):
        loaded = DimShuffle(input_ndim=0, new_order=())
        source = {name: getattr(loaded, name) for name in ("func_codes", "code_sections")}
        DimShuffle.load_c_code = lambda self, files: vars(self).update(source)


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
