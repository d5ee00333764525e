"""Decorators that compile a function with Numba on first use. *Kernels*, which Python calls, are cached on disk."""

import contextlib
import functools
import gc
import logging
import os
import pickle
import shutil
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from filelock import FileLock
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

from revmax_spark.kernels.source_key import source_key, source_of
from revmax_spark.kernels.warm_up import start_helper

F = TypeVar("F", bound=Callable[..., Any])

INTERPRETED = bool(numba.config.DISABLE_JIT)
"""NUMBA_DISABLE_JIT=1 runs the kernels as plain Python, for a debugger or a measure of coverage."""

_KEEP_UNUSED_SECONDS = 30 * 86_400
"""Another installed version may still want its kernels, so they are deleted only after a month without use."""

# Taken before any kernel's file lock. Numba compiles in one thread at a time, and a kernel may call another, so a
# thread that held a file lock while it waited for its turn could block the thread whose turn it is.
_TURN = threading.RLock()


def private_folder(name: str) -> Path | None:
    """Return this user's local cache folder called `name`, made if need be, or None if no place is writable."""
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
    """Copy a module's source to a cache folder named by its `source_key`. Return the copy's path, or None on failure.

    Numba keys its cache on a function's file, and is given this copy. The real file may be in a zip, read-only, or in a
    new place for each Spark job, and it does not change when a function that it calls in another file does.
    """
    key = source_key(module)
    if key is None or (folder := private_folder(f"kernels-{key}")) is None:
        return None
    copy = folder / f"{module.__name__}.py"
    try:
        os.utime(folder)  # The folder's date says when it was last used.
        with FileLock(folder / "copy.lock"):
            if not copy.exists() or copy.stat().st_mtime:
                copy.write_text(source_of(module) or "", encoding="utf-8")
                os.utime(copy, (0, 0))  # This marks it as whole. Older releases of Numba also key on the date.
    except OSError:
        return None
    return copy


def _one_process_at_a_time(dispatcher: Any, lock: Path) -> Callable[[Any], Any]:
    """Return a Numba dispatcher's `compile` method, wrapped so that it runs under the file lock `lock`.

    Numba's disk cache has no lock, so two processes could store code under each other's type signatures. The lock also
    lets one worker compile a kernel while the machine's other workers wait, and then load it from the cache.
    """
    compile_signature = dispatcher.compile

    def compile_locked(signature: Any) -> Any:
        with _TURN, contextlib.ExitStack() as stack:
            with contextlib.suppress(OSError):
                stack.enter_context(FileLock(lock))
            if gc.isenabled():  # Numba makes millions of objects, and collecting takes a seventh of the time.
                gc.disable()
                stack.callback(gc.enable)
            cache_files = list(Path(dispatcher.stats.cache_path).glob(f"*.{dispatcher.__name__}-*.nb?"))
            if not cache_files:
                _before_compiling(lock.parents[1])
                start_helper()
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
def _before_compiling(cache: Path) -> None:
    """Log that compiling has begun, and delete the kernel folders in `cache` unused for 30 days. Runs only once."""
    logging.getLogger(__name__).info("Compiling for this machine. Later runs skip this")
    for folder in cache.glob("kernels-*"):
        with contextlib.suppress(OSError):
            if time.time() - folder.stat().st_mtime > _KEEP_UNUSED_SECONDS:
                shutil.rmtree(folder)


class _UnoptimizedCode(JITCodeLibrary):
    """LLVM code that is only ever linked into other code, so it is neither optimized nor turned into machine code."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _IntoCallers(Compiler):
    """A Numba pipeline for inlined functions. It skips LLVM's optimizer, which runs on the calling kernel anyway."""

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        context = self.state.targetctx
        self.state.library = _UnoptimizedCode(context.codegen(), function.__qualname__)
        self.state.flags.no_compile = True
        compiled = super().compile_extra(function)
        key = object().__dir__  # Numba finds a callee by its entry point, for which any unique built-in will do.
        context.insert_user_function(key, compiled.fndesc, [compiled.library])
        return compiled._replace(entry_point=key)


def _dispatcher(function: Callable[..., Any], **options: Any) -> Any:
    if INTERPRETED:
        return function
    dispatcher = numba.njit(error_model="numpy", no_cfunc_wrapper=True, **options)(function)
    template = dispatcher.get_call_template
    # Numba takes a constant argument, even a counter's first value, for a type, and compiles the callee again for it.
    dispatcher.get_call_template = lambda given, named: template(tuple(map(numba.types.unliteral, given)), named)
    return dispatcher


def _with_attributes(value: Any) -> Any:
    """View a structured array, or each one in a tuple, so that `array[i].field` works as it does under Numba."""
    if isinstance(value, tuple):
        return getattr(type(value), "_make", tuple)(map(_with_attributes, value))
    return value.view((np.record, value.dtype)) if isinstance(value, np.ndarray) and value.dtype.names else value


def _interpreted(function: Callable[..., Any]) -> Any:
    @functools.wraps(function)
    def run(*arguments: Any) -> Any:
        with np.errstate(all="ignore"):  # Compiled code wraps around and divides by zero without a word.
            return function(*map(_with_attributes, arguments))

    return run


def kernel(function: F, allocates: bool = True) -> F:
    """Compile a function that Python calls, and cache it on disk. It may make new arrays only if `allocates`."""
    if INTERPRETED:
        return cast(F, _interpreted(function))
    if (copy := _copy_named_by_content(sys.modules[function.__module__])) is None:
        return cast(F, _dispatcher(function, nogil=True, _nrt=allocates))
    function.__code__ = function.__code__.replace(co_filename=str(copy))
    dispatcher = _dispatcher(function, nogil=True, _nrt=allocates, cache=True)
    dispatcher.compile = _one_process_at_a_time(dispatcher, copy.with_name(f"{function.__name__}.lock"))
    return cast(F, dispatcher)


def in_place_kernel(function: F) -> F:
    """Compile, as `kernel` does, a function that creates and returns no array. It compiles sooner without refcounts."""
    return kernel(function, allocates=False)


def routine(function: F) -> F:
    """Compile a function to be inlined into its compiled callers. It must not allocate arrays."""
    inlined = {"forceinline": True, "no_cpython_wrapper": True, "pipeline_class": _IntoCallers}
    return cast(F, _dispatcher(function, _nrt=False, **inlined))
