"""The three kinds of compiled function. Each is compiled on first use, and kernels are kept in Numba's disk cache."""

import contextlib
import functools
import gc
import logging
import os
import pickle
import sys
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from filelock import FileLock

from revmax_spark.kernels.source_key import source_key, source_of

F = TypeVar("F", bound=Callable[..., Any])

INTERPRETED = bool(numba.config.DISABLE_JIT)
"""NUMBA_DISABLE_JIT=1 runs the kernels as plain Python, for a debugger or a measure of coverage."""

# Taken before any kernel's file lock. Numba compiles in one thread at a time, and a kernel may call another, so a
# thread that held a file lock while it waited for its turn could block the thread whose turn it is.
_TURN = threading.RLock()


def private_folder(name: str) -> Path | None:
    """Find or make a writable folder that this user owns, on this machine. None if there is no place for one."""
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


def _copy_named_by_content(module: ModuleType) -> Path | None:
    """Copy a module's source to a folder that its `source_key` names. None if that cannot be done.

    Numba keys its cache on a function's file. The real file may be in a zip, read-only, or in a new place for each
    Spark job, and it stays the same when a callee in another file changes. The copy has none of these faults.
    """
    key = source_key(module)
    if key is None or (folder := private_folder(f"kernels-{key}")) is None:
        return None
    copy = folder / f"{module.__name__}.py"
    try:
        with FileLock(folder / "copy.lock"):
            if not copy.exists() or copy.stat().st_mtime:
                copy.write_text(source_of(module) or "", encoding="utf-8")
                os.utime(copy, (0, 0))  # This marks it as whole. Older releases of Numba also key on the date.
    except OSError:
        return None
    return copy


def _one_process_at_a_time(dispatcher: Any, lock: Path) -> Callable[[Any], Any]:
    """Wrap a kernel's `compile`. Numba takes no lock, so two processes could file their code under each other's types.

    With the lock, a machine's workers also compile each kernel once between them.
    """
    compile_signature = dispatcher.compile

    def compile_locked(signature: Any) -> Any:
        with _TURN, contextlib.ExitStack() as stack:
            with contextlib.suppress(OSError):
                stack.enter_context(FileLock(lock))
            if gc.isenabled():  # Numba makes millions of objects, and collecting took a seventh of the time.
                gc.disable()
                stack.callback(gc.enable)
            cache_files = list(Path(dispatcher.stats.cache_path).glob(f"*.{dispatcher.__name__}-*.nb?"))
            if not cache_files:
                _announce_compiling()
            try:
                return compile_signature(signature)
            except (EOFError, pickle.UnpicklingError):
                for damaged in cache_files:
                    damaged.unlink()
            except OSError:
                pass  # It is compiled but not saved, so a full disk costs only the next run's compiling.
            return compile_signature(signature)

    return compile_locked


@functools.cache
def _announce_compiling() -> None:
    logging.getLogger(__name__).info("Compiling kernels, once for this machine")


def _dispatcher(function: Callable[..., Any], **options: Any) -> Any:
    if INTERPRETED:
        return function
    dispatcher = numba.njit(error_model="numpy", no_cfunc_wrapper=True, **options)(function)
    template = dispatcher.get_call_template
    # Numba takes a constant argument, even a counter's first value, for a type, and compiles the callee again for it.
    dispatcher.get_call_template = lambda given, named: template(tuple(map(numba.types.unliteral, given)), named)
    return dispatcher


def _with_attributes(value: Any) -> Any:
    """View an array of records so that its fields are attributes, as they are in compiled code."""
    if isinstance(value, tuple):
        return getattr(type(value), "_make", tuple)(map(_with_attributes, value))
    return value.view((np.record, value.dtype)) if isinstance(value, np.ndarray) and value.dtype.names else value


def _interpreted(function: Callable[..., Any]) -> Any:
    @functools.wraps(function)
    def run(*arguments: Any) -> Any:
        with np.errstate(all="ignore"):  # Compiled code wraps around and divides by zero without a word.
            return function(*map(_with_attributes, arguments))

    return run


def kernel(function: F) -> F:
    """Compile a function that Python calls, or that is too large to inline."""
    if INTERPRETED:
        return cast(F, _interpreted(function))
    if (copy := _copy_named_by_content(sys.modules[function.__module__])) is None:
        return cast(F, _dispatcher(function, nogil=True))
    function.__code__ = function.__code__.replace(co_filename=str(copy))
    dispatcher = _dispatcher(function, nogil=True, cache=True)
    dispatcher.compile = _one_process_at_a_time(dispatcher, copy.with_name(f"{function.__name__}.lock"))
    return cast(F, dispatcher)


def step(function: F) -> F:
    """Compile a small function that only kernels call, into its callers."""
    return cast(F, _dispatcher(function, inline="always"))


def routine(function: F) -> F:
    """Compile a function that only kernels call and that allocates nothing, so it need not count references."""
    return cast(F, _dispatcher(function, _nrt=False, no_cpython_wrapper=True, forceinline=True))
