"""The cache key of a module's compiled kernels, which, unlike Numba's, also covers the modules that it imports."""

import re
import sys
from importlib.util import resolve_name
from types import ModuleType
from typing import Any

import numba
import numpy as np
import xxhash

_IMPORTED_MODULE = re.compile(r"^(?:from|import) ([\w.]+)", re.MULTILINE)

_sources: dict[str, tuple[object, str | None]] = {}


def source_of(module: ModuleType) -> str | None:
    """Return a module's source text, or None. The first read is cached, since an upgrade may replace the file."""
    spec: Any = module.__spec__
    if module.__name__ not in _sources or _sources[module.__name__][0] is not spec:  # Reloading makes a new spec.
        _sources[module.__name__] = spec, spec and spec.loader.get_source(spec.name)
    return _sources[module.__name__][1]


def source_key(module: ModuleType) -> str | None:
    """Return a hash of the source of a module and its transitive imports from its package; None if any is missing."""
    packages = {module.__name__.partition(".")[0], __name__.partition(".")[0]}
    sources: dict[str, str] = {}
    waiting = [module.__name__]
    while waiting:
        name = waiting.pop()
        if name in sources or name.partition(".")[0] not in packages or name not in sys.modules:
            continue
        if (source := source_of(sys.modules[name])) is None:
            return None
        sources[name] = source
        waiting += _imports(sys.modules[name], source)
    return xxhash.xxh3_64_hexdigest(repr((numba.__version__, np.__version__, sorted(sources.items()))).encode())


def _imports(module: ModuleType, source: str) -> list[str]:
    """Return the names of the modules that `module` imports, including by `from package import module`."""
    names = [resolve_name(name, module.__package__) for name in _IMPORTED_MODULE.findall(source)]
    if hasattr(module, "__path__"):  # A package also holds every submodule that anybody else has imported.
        return names
    return names + [value.__name__ for value in vars(module).values() if isinstance(value, ModuleType)]
