"""Programs that some tests need. Without one a test is skipped, which CI counts as a failure."""

import shutil

import pytest


def lacking(what):
    pytest.skip(f"needs {what}")


def program(name, folder=None):
    return shutil.which(name, path=folder) or lacking(f"the program {name}, which .ci/run installs")
