"""The errors that users meet, and the wording they share."""

from collections.abc import Iterable
from difflib import get_close_matches
from pathlib import Path

from simstudy.other_names import advice_for

LISTED_NAMES = 30
NEAR_NAME = 0.5  # the similarity at which a user's own name is suggested


class InputError(ValueError):
    """A mistake in a study, a data file or an argument. The command line exits 2."""

    def __init__(self, problem: str, hint: str = "", place: str = "") -> None:
        super().__init__(problem, hint, place)
        self.problem, self.hint, self.place = problem, hint, place

    def within(self, place: str) -> "InputError":
        """The same error, seen from the file or key that contains its place."""
        return InputError(self.problem, self.hint, ": ".join(filter(None, [place, self.place])))

    def __str__(self) -> str:
        line = ": ".join(filter(None, [self.place, self.problem]))
        return f"{line}\n  {self.hint}" if self.hint else line


class RunError(RuntimeError):
    """A valid study that could not be run. The command line exits 1."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a run, after its partial summary has been stored in `folder`."""

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.folder = folder


class Terminated(SystemExit):
    """The same for SIGTERM, which ends the program."""

    folder: Path | None = None


def unknown(kind: str, name: str, known: Iterable[str], place: str = "") -> InputError:
    """An error for a name that does not exist, with the valid names and the nearest one."""
    names = list(dict.fromkeys(known))
    listed = ", ".join(names[:LISTED_NAMES]) + (", ..." if len(names) > LISTED_NAMES else "")
    hint = f"Expected one of: {listed}." if names else "None is defined."
    if advice := advice_for(name, place if kind == "value" else kind):
        return InputError(f'unknown {kind} "{name}"', advice, place)
    folded = {candidate.lower(): candidate for candidate in names}
    # A user's own names may differ in one character of two. One of ours that is as far off means something else.
    cutoff = 0.75 if kind in ("key", "value", "function", "estimand", "measure") else NEAR_NAME
    beginning = [candidate for candidate in folded if len(name) > 2 and candidate.startswith(name.lower())]
    for nearest in get_close_matches(name.lower(), folded, n=1, cutoff=cutoff) or beginning[:1]:
        hint += f' Did you mean "{folded[nearest]}"?'
    return InputError(f'unknown {kind} "{name}"', hint, place)


def counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"
