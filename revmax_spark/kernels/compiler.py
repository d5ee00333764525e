"""Compiling kernels on first use, with a disk cache that is safe to share."""

import contextlib
import functools
import os
import pickle
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from filelock import FileLock

from revmax_spark.kernels.source_key import source_key
from revmax_spark.progress import log

F = TypeVar("F", bound=Callable[..., Any])

INTERPRETED = bool(numba.config.DISABLE_JIT)
"""NUMBA_DISABLE_JIT=1 runs the kernels as plain Python, for a debugger or a measure of coverage."""

# Taken before any kernel's file lock. Numba compiles in one thread at a time, and a kernel may call another, so a
# thread that held a file lock while it waited for its turn could block the thread whose turn it is.
_TURN = threading.RLock()


def private_folder(name: str) -> Path | None:
    """A writable folder that this user owns, on this machine, or None if there is no place for one."""
    user = os.getuid() if hasattr(os, "getuid") else None
    homes = [os.environ.get("NUMBA_CACHE_DIR"), os.environ.get("XDG_CACHE_HOME")]
    if os.path.isdir(os.path.expanduser("~")):
        homes.append(os.path.expanduser("~/.cache"))
    places = [Path(home, "revmax-spark") for home in homes if home]
    for place in [*places, Path(tempfile.gettempdir(), f"revmax-spark-{user}")]:
        try:
            place.mkdir(mode=0o700, parents=True, exist_ok=True)
            # Compiled code is loaded from here, so a folder that somebody else made will not do.
            if user in (None, place.lstat().st_uid):
                (place / name).mkdir(exist_ok=True)
                tempfile.TemporaryFile(dir=place / name).close()
                return place / name
        except OSError:
            continue
    return None


def cache_folder(module: str, key: str | None) -> Path | None:
    """Where the kernels of a module with this `source_key` are kept, if anywhere."""
    return private_folder(f"kernels-{module.rpartition('.')[2]}-{key}") if key else None


def _enable_caching(dispatcher: Any, stand_in: Path) -> None:
    """Numba keeps its cache beside a function's file, and keys it on that file's date, but both are new each time
    Spark unpacks the package. So it is shown an empty file in our own folder, with a date that never changes."""
    stand_in.touch()
    os.utime(stand_in, (0, 0))
    function = dispatcher.py_func
    code, elsewhere = function.__code__, numba.config.CACHE_DIR
    function.__code__, numba.config.CACHE_DIR = code.replace(co_filename=str(stand_in)), ""
    try:
        dispatcher.enable_caching()
    finally:
        function.__code__, numba.config.CACHE_DIR = code, elsewhere


def _dispatcher(function: Callable[..., Any], **options: Any) -> Any:
    if INTERPRETED:
        return function
    dispatcher = numba.njit(error_model="numpy", no_cfunc_wrapper=True, **options)(function)
    template = dispatcher.get_call_template
    # Numba takes a constant argument, even a counter's first value, for a type, and compiles the callee again for it.
    dispatcher.get_call_template = lambda given, named: template(tuple(map(numba.types.unliteral, given)), named)
    return dispatcher


def _with_attributes(value: Any) -> Any:
    """Compiled code reaches a record's fields as attributes, which NumPy allows only in this view."""
    if isinstance(value, tuple):
        return getattr(type(value), "_make", tuple)(map(_with_attributes, value))
    return value.view((np.record, value.dtype)) if isinstance(value, np.ndarray) and value.dtype.names else value


def _interpreted(function: Callable[..., Any]) -> Any:
    @functools.wraps(function)
    def run(*arguments: Any) -> Any:
        with np.errstate(all="ignore"):  # Compiled code wraps around and divides by zero without a word.
            return function(*map(_with_attributes, arguments))

    run.compile = lambda signature: None  # type: ignore[attr-defined]
    return run


def kernel(function: F) -> F:
    """Compile a function that Python calls, or that is too large to inline."""
    if INTERPRETED:
        return cast(F, _interpreted(function))
    dispatcher = _dispatcher(function, nogil=True)
    compile_signature, name = dispatcher.compile, function.__name__
    key = source_key(function.__module__)  # Now, since the files may be replaced while this process lives.

    def compile_cached(signature: Any) -> Any:
        with _TURN, contextlib.ExitStack() as stack:
            if (folder := cache_folder(function.__module__, key)) is None:
                return compile_signature(signature)
            if not any(folder.glob(f"__pycache__/{name}.*")):
                log.info("Compiling %s.%s, once for this machine", function.__module__.rpartition(".")[2], name)
            # Numba writes its cache without a lock. With one, processes also compile each kernel once between them.
            with contextlib.suppress(OSError, RuntimeError):
                stack.enter_context(FileLock(folder / f"{name}.lock"))
                _enable_caching(dispatcher, folder / f"{name}.py")
            try:
                return compile_signature(signature)
            except (EOFError, pickle.UnpicklingError):
                for damaged in folder.glob(f"__pycache__/{name}.*"):
                    damaged.unlink()
            except OSError:
                pass  # It is compiled but not saved, so a full disk costs only the next run's compiling.
            return compile_signature(signature)

    dispatcher.compile = compile_cached
    return cast(F, dispatcher)


def step(function: F) -> F:
    """Compile a small function that only kernels call, into its callers."""
    return cast(F, _dispatcher(function, inline="always"))


def routine(function: F) -> F:
    """Compile a function that only kernels call and that allocates nothing, so it need not count references."""
    return cast(F, _dispatcher(function, _nrt=False, no_cpython_wrapper=True, forceinline=True))
