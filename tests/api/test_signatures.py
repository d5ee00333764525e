"""What `help()`, an editor and a type checker see."""

import inspect
import re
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


@pytest.mark.slow
def test_a_type_checker_knows_the_keywords(tmp_path):
    from mypy import api

    program = """
import datetime, pathlib, revmax_spark
day, here = datetime.timedelta(days=1), pathlib.Path()
revmax_spark.allocate(None, "graph.csv", [("tea", 3, 1)], out=here, delay=day, columns={"src": "A"}).to_pandas()
revmax_spark.allocate(spark=None, config=here, max_seeds=5, now=datetime.date.today())
revmax_spark.allocate(None, max_seeds="many")
revmax_spark.allocate(None, max_seed=5)
revmax_spark.generate("example").to_pandas()
"""
    (tmp_path / "program.py").write_text(program)
    report, _, _ = api.run([str(tmp_path / "program.py"), "--follow-imports=silent"])
    assert re.findall(r"program.py:(\d+): error", report) == ["6", "7", "8"], report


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
