"""Find a C compiler, build source text with it, and load the result through the cache."""

import importlib.util
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
import threading
from functools import cache
from pathlib import Path
from typing import Any

import cffi

from glmgen.errors import CompileError
from glmgen.runtime.cache import entry_path, read_checked, write_checked

ffi = cffi.FFI()

# Never -ffast-math: it would change the floating-point mode of the whole process.
PORTABLE_FLAGS = (
    "-std=gnu11",
    "-O2",
    "-ftree-vectorize",
    "-fopenmp-simd",
    "-fno-math-errno",
    "-fno-trapping-math",
    "-ffp-contract=fast",
)
_NATIVE_FLAGS = {
    "x86_64": ("-march=native", "-mprefer-vector-width=512"),
    "aarch64": ("-mcpu=native",),
}
_BUILD_SECONDS = 600
_CPU_FIELDS = ("vendor_id", "model", "flags", "Features", "CPU implementer", "CPU part")

_declared: set[str] = set()
_declaring = threading.Lock()
# cffi closes a library once nothing refers to it, which would leave its function pointers dangling.
_loaded: dict[str, Any] = {}

if hasattr(os, "register_at_fork"):
    # A child must not inherit a lock from a thread that it does not have.
    os.register_at_fork(
        before=_declaring.acquire, after_in_parent=_declaring.release, after_in_child=_declaring.release
    )


def find_compiler() -> tuple[str, ...] | None:
    """The command that compiles C: $CC if it is set, else the system's compiler, else that of `glmgen[cc]`."""
    return _find_compiler(os.environ.get("CC", ""), os.environ.get("PATH"))


@cache
def _find_compiler(chosen: str, search_path: str | None) -> tuple[str, ...] | None:
    for name, *arguments in [shlex.split(chosen)] if chosen.strip() else [["cc"], ["gcc"], ["clang"]]:
        if program := shutil.which(name, path=search_path):
            return (program, *arguments)
    return None if chosen.strip() else packaged_compiler()


def packaged_compiler() -> tuple[str, ...] | None:
    """The compiler in the ziglang package, if that is installed."""
    package = importlib.util.find_spec("ziglang")
    program = package and package.origin and shutil.which("zig", path=os.path.dirname(package.origin))
    return (program, "cc") if program else None


def load_library(source: str, cdef: str) -> Any:
    """Build C source for this CPU, or find it in the cache, and load it. `cdef` declares what will be called."""
    compiler = find_compiler()
    if compiler is None:
        cause = f"CC={os.environ['CC']!r} is not a program" if os.environ.get("CC") else "no C compiler was found"
        raise CompileError(f"{cause}: install gcc or clang, or the extra glmgen[cc], or use backend='numpy'")
    command = [*compiler, *PORTABLE_FLAGS, *_NATIVE_FLAGS.get(platform.machine(), ())]
    program = os.stat(compiler[0])
    key = repr((command, program.st_size, program.st_mtime_ns, _cpu_identity())) + source
    with _declaring:
        if cdef not in _declared:
            ffi.cdef(cdef, override=True)
            _declared.add(cdef)
    if key not in _loaded:
        _loaded.setdefault(key, _load(command, source, entry_path(key, ".so")))
    return _loaded[key]


def _load(command: list[str], source: str, entry: Path | None) -> Any:
    if read_checked(entry) is not None and (library := _try_to_open(entry)) is not None:
        return library
    try:
        with tempfile.TemporaryDirectory(prefix="glmgen-") as folder:
            built = _build(command, source, Path(folder))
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


def _build(command: list[str], source: str, folder: Path) -> Path:
    code, built = folder / "glmgen.c", folder / "glmgen.so"
    code.write_text(source, encoding="utf-8")
    arguments = [*command, "-shared", "-fPIC", str(code), "-o", str(built), "-lm"]
    try:
        run = subprocess.run(arguments, capture_output=True, text=True, errors="replace", timeout=_BUILD_SECONDS)
    except subprocess.TimeoutExpired:
        raise CompileError(f"{command[0]} did not finish in {_BUILD_SECONDS} s; use backend='numpy'") from None
    if run.returncode != 0 or not built.exists():
        raise CompileError(
            f"{shlex.join(command)} failed with status {run.returncode}. Set CC to another compiler, or use "
            f"backend='numpy'. It said:\n{run.stderr[:2000]}"
        )
    return built


@cache
def _cpu_identity() -> str:
    """What native code depends on, so that machines can share a home folder."""
    try:
        with open("/proc/cpuinfo") as file:
            first_core = iter(lambda: file.readline().strip(), "")
            return platform.machine() + "".join(line for line in first_core if line.startswith(_CPU_FIELDS))
    except OSError:
        return platform.machine() + platform.node()
