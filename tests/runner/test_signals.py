import signal

import pyarrow as pa
import pytest

import simstudy
from simstudy.analysis.medians import Medians
from simstudy.api import runs
from simstudy.errors import Terminated
from simstudy.runner import signals, tasks
from simstudy.store import folder


@pytest.fixture(autouse=True)
def as_in_a_terminal():
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, earlier)


def raised_by(number):
    try:
        signal.raise_signal(number)
    except (KeyboardInterrupt, Terminated) as stop:
        return type(stop)
    return None


def test_a_second_signal_leaves_the_stop_to_finish():
    with signals.stopping_on_signals():
        seen = [raised_by(number) for number in (signal.SIGINT, signal.SIGINT, signal.SIGTERM)]
    assert seen == [KeyboardInterrupt, None, None]
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_later_signal_ends_a_stop_that_hangs(monkeypatch):
    monkeypatch.setattr(signals, "STOPPING_SECONDS", 0)
    with signals.stopping_on_signals():
        assert [raised_by(signal.SIGTERM), raised_by(signal.SIGINT)] == [Terminated, KeyboardInterrupt]


@pytest.mark.parametrize("number, code", [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
@pytest.mark.parametrize("owner, name", [(runs, "make_plan"), (tasks.TaskRunner, "_keep")])
def test_a_signal_whose_exception_is_lost_still_stops_the_run(command, monkeypatch, owner, name, number, code):
    original = getattr(owner, name)

    def losing_it(*arguments, **options):
        raised_by(number)
        return original(*arguments, **options)

    monkeypatch.setattr(owner, name, losing_it)
    found, printed, _ = command("run haziza-rao-2006/table2 --replicates 200000 --workers 1")
    assert found == code and ("PARTIAL" in printed) == (name == "_keep")


@pytest.mark.parametrize("number, code", [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_an_import_that_a_signal_breaks_is_a_stop_and_no_traceback(command, monkeypatch, number, code):
    def importing(*arguments, **options):
        raised_by(number)
        raise ImportError("an extension failed to load")

    monkeypatch.setattr(runs, "make_plan", importing)
    assert command("run haziza-rao-2006/table2") == (code, "", "")


def test_a_signal_in_the_middle_of_a_merge_leaves_the_measures_on_the_same_replicates(run, monkeypatch, tmp_path):
    add = Medians.add

    def signalled(self, part):
        signal.raise_signal(signal.SIGINT)
        add(self, part)

    monkeypatch.setattr(Medians, "add", signalled)
    with pytest.raises(KeyboardInterrupt):
        run("haziza-rao-2006/table2", replicates=200_000, out=tmp_path)
    summary = simstudy.load(tmp_path).summary
    counts = [summary.replicates[summary.measure == name].tolist() for name in ("bias", "median_error")]
    assert counts[0] == counts[1] and 0 < max(counts[0]) < 200_000 and summary.failures.min() == 0


def test_a_read_that_an_ignored_signal_cancels_is_not_called_damage(run, monkeypatch):
    result = run("haziza-rao-2006/table2", replicates=8)
    expected, read, cancelled = result.table(), folder.read_summary, [pa.ArrowCancelled("by a signal")]

    def cancelled_once(*arguments):
        if cancelled:
            raise cancelled.pop()
        return read(*arguments)

    monkeypatch.setattr(folder, "read_summary", cancelled_once)
    assert simstudy.load(result.folder).table() == expected and not cancelled
