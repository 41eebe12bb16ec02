"""The cache and the build survive what real machines do to them."""

import os
import shlex
import subprocess
import sys
import time
from pathlib import Path

import pytest

import glmgen
from glmgen import CompileError
from glmgen.runtime import toolchain
from glmgen.runtime.build import load_library
from glmgen.runtime.cache import cache_folder, read_entry, write_entry
from glmgen.runtime.toolchain import can_compile, find_compiler, packaged_compiler

LOAD = """
from glmgen.runtime.build import load_library
print(load_library("int answer(void) { return 42; }", "int answer(void);").answer())
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("GLMGEN_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.setenv("PYTHONPATH", str(Path(glmgen.__file__).parents[1]))
    return tmp_path / "cache"


def load_in_a_new_process():
    return subprocess.run([sys.executable, "-c", LOAD], capture_output=True, text=True, timeout=120).stdout


def wrap_compiler(tmp_path, monkeypatch, first):
    """Make CC a script that runs a shell command before the compiler."""
    script = tmp_path / "compiler"
    script.write_text(f'#!/bin/sh\n{first}\nexec {shlex.join(find_compiler())} "$@"\n')
    script.chmod(0o700)
    monkeypatch.setenv("CC", str(script))


def test_entries_are_private_and_come_back(folder):
    assert read_entry("../key") is None
    write_entry("../key", "θ = 1\r\n")
    assert read_entry("../key") == "θ = 1\r\n"
    assert [path.stat().st_mode & 0o077 for path in (folder, *folder.iterdir())] == [0, 0]


@pytest.mark.parametrize("damage", [lambda data: data[:-5], lambda data: b"", lambda data: b"X" + data[1:]])
def test_a_damaged_entry_reads_as_missing(folder, damage):
    write_entry("key", "text")
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert read_entry("key") is None


def test_entries_in_a_folder_that_others_can_write_are_not_trusted(folder):
    write_entry("key", "planted")
    folder.chmod(0o777)
    assert cache_folder() is None
    folder.chmod(0o1777)
    assert read_entry("key") is None
    write_entry("key", "mine")
    assert read_entry("key") == "mine"


def test_a_library_is_built_once_and_again_if_truncated(folder, tmp_path, monkeypatch):
    log = tmp_path / "builds"
    wrap_compiler(tmp_path, monkeypatch, f"printf x >> {shlex.quote(str(log))}")
    assert load_in_a_new_process() == load_in_a_new_process() == "42\n"
    assert log.read_text() == "x"
    (entry,) = folder.glob("*.so")
    os.truncate(entry, entry.stat().st_size // 2)
    assert load_in_a_new_process() == load_in_a_new_process() == "42\n"
    assert log.read_text() == "xx"


def test_an_unwritable_cache_is_survived(folder):
    folder.write_text("a file, in which not even root can make entries")
    write_entry("key", "text")
    assert read_entry("key") is None
    assert load_in_a_new_process() == "42\n"


def test_eight_processes_share_an_empty_cache_and_one_is_killed(folder, tmp_path, monkeypatch):
    gate = tmp_path / "gate"
    gate.mkdir()
    # Each build signs in and then waits, so that all eight are under way at the kill.
    wrap_compiler(
        tmp_path, monkeypatch, f"cd {shlex.quote(str(gate))}; touch $$; until [ -e open ]; do sleep .05; done"
    )
    processes = [subprocess.Popen([sys.executable, "-c", LOAD], stdout=subprocess.PIPE, text=True) for _ in range(8)]
    try:
        deadline = time.monotonic() + 120
        while len(list(gate.iterdir())) < 8:
            assert time.monotonic() < deadline
            time.sleep(0.05)
        processes[0].kill()
    finally:
        (gate / "open").touch()
    assert [process.communicate(timeout=120)[0] for process in processes] == ["", *["42\n"] * 7]
    assert len([path for path in folder.iterdir() if path.suffix != ".entry"]) == 1
    assert load_in_a_new_process() == "42\n"


def test_a_failed_build_quotes_the_compiler(folder):
    with pytest.raises(CompileError, match="no_such_name"):
        load_library("int broken(void) { return no_such_name; }", "int broken(void);")


def test_a_missing_compiler_is_named(monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    assert find_compiler() is None
    with pytest.raises(CompileError, match=r"no-such-compiler.*glmgen\[cc\]"):
        load_library("", "")


def test_the_packaged_compiler_serves_a_machine_with_none(folder, monkeypatch):
    pytest.importorskip("ziglang")
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setenv("PATH", str(folder))
    assert find_compiler() == packaged_compiler()
    assert load_in_a_new_process() == "42\n"


def test_a_compiler_that_cannot_compile_is_passed_over(folder, tmp_path, monkeypatch):
    (stub := tmp_path / "cc").write_text("#!/bin/sh\nexit 1\n")
    stub.chmod(0o700)
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    assert can_compile()
    assert find_compiler()[0] != str(stub)
    monkeypatch.setenv("CC", str(stub))
    code = "import glmgen; print(glmgen.compile('poisson').backend)"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120)
    assert (run.stdout, "uses NumPy" in run.stderr) == ("numpy\n", True)


def test_a_compiler_that_cannot_tune_for_this_cpu_still_serves(folder, tmp_path, monkeypatch):
    wrap_compiler(tmp_path, monkeypatch, 'case "$*" in *=native*) exit 1;; esac')
    assert load_in_a_new_process() == "42\n"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (r"C:\mingw\bin\gcc.exe -O1", [r"C:\mingw\bin\gcc.exe", "-O1"]),
        (r'"C:\Program Files\LLVM\clang.exe" -w', [r"C:\Program Files\LLVM\clang.exe", "-w"]),
        (r"/opt/my\ tools/cc -w", ["/opt/my tools/cc", "-w"]),
    ],
)
def test_cc_may_be_a_windows_path(text, words):
    assert toolchain.split_command(text) == words


def test_cc_may_have_spaces_and_no_quotes(tmp_path, monkeypatch):
    (program := tmp_path / "my cc").symlink_to(find_compiler()[0])
    monkeypatch.setenv("CC", str(program))
    assert find_compiler() == (str(program),)


@pytest.mark.parametrize(("machine", "flag"), [("AMD64", "-march=native"), ("arm64", "-mcpu=native")])
def test_every_systems_name_for_a_machine_is_known(monkeypatch, machine, flag):
    monkeypatch.setattr("platform.machine", lambda: machine)
    assert flag in toolchain.native_flags()
