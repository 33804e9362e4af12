"""A pytest plugin that gives the product cp1252 wherever it leaves an encoding to the locale.

The tests' own files stay UTF-8, and so do the names of files, as they do on Windows.
"""

import builtins
import io
import sys
from pathlib import Path

TESTS = str(Path(__file__).parents[1])
real_open = io.open


def legacy_open(file, mode="r", buffering=-1, encoding=None, *arguments, **options):
    if "b" not in mode and encoding in (None, "locale"):
        caller = sys._getframe(1)
        while "pathlib" in caller.f_code.co_filename:
            caller = caller.f_back
        encoding = "utf-8" if caller.f_code.co_filename.startswith(TESTS) else "cp1252"
    return real_open(file, mode, buffering, encoding, *arguments, **options)


def pytest_configure():
    builtins.open = io.open = legacy_open
