"""Find a C compiler that works, and run it."""

import importlib.util
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

from glmgen.errors import CompileError
from glmgen.runtime.cache import read_entry, write_entry

Command = tuple[str, ...]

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
# Windows says AMD64 and ARM64, and macOS says arm64.
_NATIVE_FLAGS: dict[str, Command] = {
    **dict.fromkeys(("x86_64", "amd64"), ("-march=native", "-mprefer-vector-width=512")),
    **dict.fromkeys(("aarch64", "arm64"), ("-mcpu=native",)),
}
_TRIAL = "#include <math.h>\ndouble glmgen_trial(double x) { return exp(x); }\n"
_BUILD_SECONDS = 600
_CPU_FIELDS = ("vendor_id", "model", "flags", "Features", "CPU implementer", "CPU part")


def find_compiler() -> Command | None:
    """$CC if it is set; else the first that works of the system's compilers and that of `glmgen[cc]`."""
    return _find_compiler(os.environ.get("CC", "").strip(), os.environ.get("PATH"))


def can_compile() -> bool:
    compiler = find_compiler()
    return compiler is not None and _works(compiler)


@cache
def _find_compiler(chosen: str, search_path: str | None) -> Command | None:
    def located(name: str, *arguments: str) -> Command | None:
        program = shutil.which(name, path=search_path)
        return (program, *arguments) if program else None

    if chosen:
        return located(chosen) or located(*split_command(chosen))  # A path may have spaces and no quotes.
    candidates = (*map(located, ("cc", "gcc", "clang")), packaged_compiler())
    return next((compiler for compiler in candidates if compiler and _works(compiler)), None)


def split_command(text: str) -> list[str]:
    """Split as a shell would, except that a backslash before anything but a space is part of a Windows path."""
    try:
        return shlex.split(text.replace("\\", "\\\\").replace("\\\\ ", "\\ "))
    except ValueError:  # A quote is left open, so this names no program.
        return [text]


def packaged_compiler() -> Command | None:
    """The compiler in the ziglang package, if that is installed."""
    package = importlib.util.find_spec("ziglang")
    program = package and package.origin and shutil.which("zig", path=os.path.dirname(package.origin))
    return (program, "cc") if program else None


@cache
def _works(compiler: Command) -> bool:
    """A Mac without its developer tools has a `cc` that only prints advice."""
    key = f"works {identity(compiler)}"
    if read_entry(key) is None:
        try:
            with tempfile.TemporaryDirectory(prefix="glmgen-") as folder:
                build(compiler, _TRIAL, Path(folder))
        except (CompileError, OSError):
            return False
        write_entry(key, "yes")
    return True


def native_flags() -> Command:
    return _NATIVE_FLAGS.get(platform.machine().lower(), ())


def identity(compiler: Command) -> str:
    """All that a built library depends on, but for its source."""
    program = os.stat(compiler[0])
    return repr((compiler, PORTABLE_FLAGS, native_flags(), program.st_size, program.st_mtime_ns, _cpu_identity()))


def build(compiler: Command, source: str, folder: Path) -> Path:
    """Build a shared library for this CPU, or for any of its kind if the compiler cannot tell which it is."""
    code, built = folder / "glmgen.c", folder / "glmgen.so"
    code.write_text(source, encoding="utf-8")
    for tuning in dict.fromkeys((native_flags(), ())):
        command = [*compiler, *PORTABLE_FLAGS, *tuning]
        arguments = [*command, "-shared", "-fPIC", str(code), "-o", str(built), "-lm"]
        try:
            run = subprocess.run(arguments, capture_output=True, text=True, errors="replace", timeout=_BUILD_SECONDS)
        except subprocess.TimeoutExpired:
            raise CompileError(f"{compiler[0]} did not finish in {_BUILD_SECONDS} s; use backend='numpy'") from None
        if run.returncode == 0 and built.exists():
            return built
    raise CompileError(
        f"{shlex.join(command)} failed with status {run.returncode}. Set CC to another compiler, or use "
        f"backend='numpy'. It said:\n{run.stderr[:2000]}"
    )


@cache
def _cpu_identity() -> str:
    """What native code depends on, so that machines can share a home folder."""
    try:
        with open("/proc/cpuinfo") as file:
            first_core = iter(lambda: file.readline().strip(), "")
            return platform.machine() + "".join(line for line in first_core if line.startswith(_CPU_FIELDS))
    except OSError:
        return platform.machine() + platform.node()
