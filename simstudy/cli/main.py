"""The program. Heavy packages are imported inside the commands, so that `--help` and `list` are quick."""

import atexit
import gc
import logging
import os
import sys
import threading
from collections.abc import Callable
from io import TextIOWrapper
from typing import Annotated

import typer

from simstudy._version import __version__
from simstudy.cli import checking, reading, running, writing
from simstudy.errors import InputError, RunError
from simstudy.runner.signals import stopping_on_signals

STOPPED = (129, 130, 143)  # exit codes
app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
app.command("list", rich_help_panel="Write a study")(writing.list_studies)
PANELS: dict[str, list[Callable[..., None]]] = {
    "Write a study": [writing.new, writing.methods, writing.schema, writing.validate, writing.conform],
    "Compute": [running.run, running.cost, running.replay, running.apply],
    "Check published numbers": [checking.reproduce, checking.check, checking.infer],
    "Present results": [reading.table, reading.compare, reading.plot, reading.report, reading.summarise],
}
for panel, commands in PANELS.items():
    for command in commands:
        app.command(rich_help_panel=panel)(command)


def _print_version(asked: bool) -> None:
    if asked:
        print(__version__)
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Monte Carlo studies of survey nonresponse and imputation."""


class _Messages(logging.Handler):
    """To whatever standard error is at the time, which a progress bar replaces."""

    def emit(self, record: logging.LogRecord) -> None:
        print(record.getMessage(), file=sys.stderr)


def main() -> None:
    """Exit 0 on success, 1 on a failed run or check, 2 on bad input, 130 after Ctrl-C and 143 after SIGTERM."""
    if isinstance(sys.stdout, TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    # Workers are the only parallelism, and a BLAS thread pool costs time to start.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Importing makes millions of objects and no garbage, and collecting at exit frees nothing that matters.
    if "pandas" not in sys.modules:
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
    log, messages = logging.getLogger("simstudy"), _Messages()
    log.addHandler(messages)
    log.setLevel(logging.INFO)
    try:
        with stopping_on_signals():
            app(prog_name="simstudy")
    except (InputError, RunError, OSError) as error:
        print(error, file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except KeyboardInterrupt:
        sys.exit(130)
    except MemoryError:
        print("This needs more memory than the machine allows.", file=sys.stderr)
        sys.exit(1)
    except SystemExit as end:
        if end.code in STOPPED and any(thread.name.startswith("Dask-Default") for thread in threading.enumerate()):
            # Python would wait for a thread that is in the middle of a kernel, or of compiling one.
            sys.stdout.flush()
            os._exit(end.code)
        raise
    finally:
        log.removeHandler(messages)
