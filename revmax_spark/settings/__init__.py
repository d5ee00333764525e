"""The commands' options. One declaration gives an option its flag, TOML key, Python keyword and reference entry."""

try:
    from pydantic import BaseModel, field_validator  # noqa: F401
except ImportError as error:
    error.add_note(
        "revmax-spark needs pydantic 2. If you have just installed it in a notebook, an older pydantic or "
        "typing_extensions is still loaded: restart Python, on Databricks with dbutils.library.restartPython()."
    )
    raise
