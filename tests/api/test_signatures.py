"""What `help()`, an editor and a type checker see."""

import inspect
import subprocess
import sys
import typing

import pytest

import revmax_spark
from revmax_spark import errors
from revmax_spark.settings.loader import COMMANDS

FUNCTIONS = [name for name in revmax_spark.__all__ if inspect.isfunction(getattr(revmax_spark, name))]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_option_is_a_typed_and_documented_keyword_with_its_own_default(name):
    function, fields = getattr(revmax_spark, name), COMMANDS[name].model_fields
    parameters, hints = inspect.signature(function).parameters, typing.get_type_hints(function)
    assert set(parameters) - {"spark", "config"} == set(fields)
    assert hints.pop("return").__name__ in revmax_spark.__all__
    assert set(hints) == set(parameters)
    assert typing.Any not in hints.values()
    assert all(f"\n    {option}: " in inspect.getdoc(function) for option in parameters)
    for option, field in fields.items():
        shown = parameters[option].default
        expected = None if field.is_required() or field.default == {} else field.default
        assert (list(shown) if isinstance(shown, tuple) else shown) == expected


def test_every_error_is_exported():
    raised = {kind for kind in vars(errors).values() if isinstance(kind, type) and issubclass(kind, Exception)}
    assert {getattr(revmax_spark, kind.__name__) for kind in raised} == raised


def test_the_import_is_light_and_hints_and_check_work_without_pyspark():
    program = """
import sys, typing
sys.modules["pyspark"] = None
import revmax_spark
print([name for name in ("numba", "pandas", "scipy", "matplotlib", "jinja2") if name in sys.modules])
print(typing.get_args(typing.get_type_hints(revmax_spark.allocate)["spark"])[0].__name__)
print(revmax_spark.check(None, [(1, 2), (2, 3)]).summary["graph"]["users"])
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=False)
    assert done.stdout.split() == ["[]", "SparkSession", "3"], done.stderr
