"""Builds the one compiled module. It is optional: without a C compiler NumPy stands in."""

import sys

from Cython.Build import cythonize
from setuptools import Extension, setup

flags = [] if sys.platform == "win32" else ["-O3"]
(compiled,) = cythonize(
    Extension("lmbroyden._compiled", ["lmbroyden/_compiled.pyx"], extra_compile_args=flags),
    build_dir="build",
)
compiled.optional = True  # cythonize does not carry this flag over
setup(ext_modules=[compiled])
