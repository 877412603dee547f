"""The cache of compiled kernels, on a copy of its module with two small kernels beside it."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import simstudy

CALLER = """
import logging
from simstudy.kernels.compile import kernel
from simstudy.kernels.callee import number

logging.basicConfig(level="INFO")

@kernel
def twice():
    return 2 * number()

print(twice())
"""
CALLEE = "from simstudy.kernels.compile import inlined\n\n@inlined\ndef number():\n    return {}\n"


@pytest.fixture
def kernels(tmp_path):
    (folder := tmp_path / "simstudy/kernels").mkdir(parents=True)
    for name in ("__init__.py", "cache.py", "compile.py"):
        shutil.copy(Path(simstudy.__file__).parent / "kernels" / name, folder)
    (folder.parent / "__init__.py").touch()
    (folder / "caller.py").write_text(CALLER)
    (folder / "callee.py").write_text(CALLEE.format(1))
    return folder


def start(kernels, **more):
    inherited = {name: value for name, value in os.environ.items() if name not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")}
    environment = inherited | {"PYTHONPATH": str(kernels.parents[1])} | more
    command = [sys.executable, "-B", "-P", "-c", "import simstudy.kernels.caller"]
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def outcome(process):
    """Its result, and whether it compiled."""
    out, messages = process.communicate()
    assert process.returncode == 0, messages
    return int(out), "Compiling" in messages


def test_one_process_compiles_for_all_and_a_changed_kernel_reaches_its_callers(kernels):
    assert sorted(map(outcome, [start(kernels) for _ in range(3)])) == [(2, False), (2, False), (2, True)]
    (kernels / "callee.py").write_text(CALLEE.format(4))
    assert outcome(start(kernels)) == (8, True)
    for path in kernels.glob("__pycache__/*/*.nb?"):
        path.write_bytes(b"")
    assert [outcome(start(kernels)) for _ in range(2)] == [(8, True), (8, False)]


def test_an_install_and_a_home_that_cannot_be_written_to_leave_the_temporary_folder(kernels, tmp_path):
    (kernels / "__pycache__").touch()  # Permissions would not stop the superuser.
    elsewhere = {"HOME": str(kernels / "caller.py"), "TMPDIR": str(tmp_path)}
    assert [outcome(start(kernels, **elsewhere)) for _ in range(2)] == [(2, True), (2, False)]
    next(tmp_path.glob("simstudy-kernels-*")).chmod(0o777)
    assert outcome(start(kernels, **elsewhere)) == (2, True)
