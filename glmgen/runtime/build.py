"""Build C source, and load the result through the cache."""

import os
import tempfile
import threading
from pathlib import Path
from typing import Any

import cffi

from glmgen.errors import CompileError
from glmgen.runtime.cache import entry_path, read_checked, write_checked
from glmgen.runtime.toolchain import Command, build, find_compiler, identity

ffi = cffi.FFI()

_declared: set[str] = set()
_declaring = threading.Lock()
# cffi closes a library once nothing refers to it, which would leave its function pointers dangling.
_loaded: dict[str, Any] = {}

if hasattr(os, "register_at_fork"):
    # A child must not inherit a lock from a thread that it does not have.
    os.register_at_fork(
        before=_declaring.acquire, after_in_parent=_declaring.release, after_in_child=_declaring.release
    )


def load_library(source: str, cdef: str) -> Any:
    """Build C source for this CPU, or find it in the cache, and load it. `cdef` declares what will be called."""
    compiler = find_compiler()
    if compiler is None:
        cause = f"CC={os.environ['CC']!r} is not a program" if os.environ.get("CC") else "no C compiler works here"
        raise CompileError(f"{cause}: install gcc or clang, or the extra glmgen[cc], or use backend='numpy'")
    key = identity(compiler) + source
    with _declaring:
        if cdef not in _declared:
            ffi.cdef(cdef, override=True)
            _declared.add(cdef)
    if key not in _loaded:
        _loaded.setdefault(key, _load(compiler, source, entry_path(key, ".so")))
    return _loaded[key]


def _load(compiler: Command, source: str, entry: Path | None) -> Any:
    if read_checked(entry) is not None and (library := _try_to_open(entry)) is not None:
        return library
    try:
        # Windows does not delete a library that is loaded.
        with tempfile.TemporaryDirectory(prefix="glmgen-", ignore_cleanup_errors=True) as folder:
            built = build(compiler, source, Path(folder))
            if write_checked(entry, built.read_bytes()) and (library := _try_to_open(entry)) is not None:
                return library
            return ffi.dlopen(str(built))
    except OSError as error:
        raise CompileError(
            f"generated code could not be built or loaded: {error}. Set GLMGEN_CACHE_DIR and TMPDIR to folders that "
            "can hold programs, or use backend='numpy'"
        ) from error


def _try_to_open(entry: Path | None) -> Any:
    """The library, or None if the cache was cleared meanwhile or lies on a volume that runs no code."""
    try:
        return ffi.dlopen(str(entry))
    except OSError:
        return None
