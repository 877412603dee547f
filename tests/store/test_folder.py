import errno
import fcntl
import os
import shutil
import socket
from io import StringIO
from pathlib import Path

import pandas as pd
import pytest
from support import same, study

import simstudy
from simstudy import InputError
from simstudy.store.folder import Store

BASE = study(replicates=50, populations=3, reference_replicates=30)
BASE["methods"]["m"]["variance"] = "naive"


@pytest.mark.parametrize("kept", [b"", b"\0" * 300, b'{\n"format_version": 2,\n"na', None])
def test_after_a_power_cut_a_rerun_gives_the_rows_of_an_unbroken_run(run, kept):
    unbroken = run(BASE)
    expected, folder = unbroken.replicates, unbroken.folder
    sound, emptied, _ = sorted(folder.glob("replicates/*"))
    written = sound.stat().st_mtime_ns
    for path in (emptied, folder / "summary.csv"):
        path.write_bytes(b"")
    (folder / "manifest.json").unlink() if kept is None else (folder / "manifest.json").write_bytes(kept)
    with pytest.raises(InputError, match="Run the study again"):
        simstudy.load(folder)
    again = run(BASE, out=folder)
    same(again.replicates, expected)
    same(again.summary, unbroken.summary)
    assert sound.stat().st_mtime_ns == written


def test_every_file_is_on_the_disk_before_the_manifest_says_that_the_run_is_complete(run, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append(os.fstat(descriptor).st_ino))
    folder = run(BASE).folder
    *_, manifest, itself = synced
    assert (manifest, itself) == ((folder / "manifest.json").stat().st_ino, folder.stat().st_ino)
    assert {path.stat().st_ino for path in folder.rglob("[!.]*")} <= set(synced)


def test_another_programs_manifest_is_not_written_over(run, tmp_path):
    (tmp_path / "manifest.json").write_text('{"name": "mine"}')
    with pytest.raises(InputError, match="would write over"):
        run(BASE, out=tmp_path)


def test_without_flock_a_second_run_is_still_refused_and_a_dead_one_is_not_waited_for(run, tmp_path, monkeypatch):
    def unsupported(*arguments):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", unsupported)
    with Store(tmp_path).claim(), pytest.raises(InputError, match="another run"):
        run(BASE, out=tmp_path)
    (owner := tmp_path / ".simstudy.owner").write_text("elsewhere 1 0")
    with pytest.raises(InputError, match="on elsewhere.*\n.*delete"):
        run(BASE, out=tmp_path)
    owner.write_text(f"{socket.gethostname()} {os.getpid()} 0")
    assert run(BASE, out=tmp_path).complete and not owner.exists()


def test_replicates_holds_each_row_once_and_fewer_replicates_are_announced(run, caplog):
    result = run(BASE)
    assert sum(len(pd.read_parquet(path)) for path in result.folder.glob("replicates/*")) == len(result.replicates)
    assert len(pd.read_parquet(result.folder / "reference")) == 90
    shutil.copy(next(result.folder.glob("replicates/*")), result.folder / "replicates/copy.parquet")
    assert len(run(BASE, out=result.folder, replicates=20).replicates) == 60
    assert "had 50 replicates" in caplog.text and "--replicates 50" in caplog.text and "copy.parquet" in caplog.text


def test_a_stored_run_of_format_2_opens_whole(tmp_path):
    result = simstudy.load(shutil.copytree(Path(__file__).parents[1] / "fixtures/format-2", tmp_path / "run"))
    again = pd.read_json(StringIO(result.table("json", reference="regression")), precise_float=True)
    pd.testing.assert_frame_equal(again, result.summary, check_dtype=False, rtol=1e-9)
    assert len(result.replicates) == 16 and "unlucky" in result.table() and result.plot("zip").axes
