"""A user's R function, and calling it on a batch of samples."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from simstudy.errors import InputError, unknown
from simstudy.language.coding import alphabetical
from simstudy.language.identity import digest
from simstudy.plugins.design import Design
from simstudy.plugins.function import BadResult, Keywords, Plugin
from simstudy.plugins.r.session import Session, keeping_r
from simstudy.plugins.r.wire import NA_INTEGER, Answer
from simstudy.plugins.travelling_files import TravellingFiles
from simstudy.survey.sample import Sample

WARNINGS = "R warnings"
_CRASH = Answer(True, 0, np.empty(0), ["ended R's process"])
MAX_SHARED_LEVELS = 1000  # a factor with more, such as an identifier, has only those of its sample


@dataclass
class Batch:
    """Samples for R. Each unit has `repeats` rows, and only the `wanted` replicates are sent."""

    columns: Mapping[str, np.ndarray]
    repeats: np.ndarray
    wanted: np.ndarray
    seeds: np.ndarray
    levels: Mapping[str, np.ndarray] = field(default_factory=dict)  # of the text columns, in the population
    design_of: Sample | None = None  # for a function that asks for `design`

    def units(self, r: int) -> np.ndarray:
        return np.repeat(np.arange(self.repeats.shape[1]), self.repeats[r])

    def request(self, replicates: np.ndarray) -> dict[str, Any]:
        repeats = self.repeats[replicates]
        sizes = repeats.sum(axis=1)
        columns, levels, own_levels = {}, {}, {}
        for name, values in self.columns.items():
            columns[name] = np.repeat(values[replicates].ravel(), repeats.ravel())
            if values.dtype.kind not in "fb":
                known = self.levels.get(name)
                own_levels[name] = known is None or len(known) > MAX_SHARED_LEVELS
                columns[name], levels[name] = _as_factor(columns[name], None if own_levels[name] else known)
        places = {"starts": sizes.cumsum() - sizes, "sizes": sizes, "seeds": self.seeds[replicates]}
        request: dict[str, Any] = {"columns": columns, "levels": levels, "own_levels": own_levels} | places
        if self.design_of:
            of_units = self.design_of.design_columns().items()
            request["design"] = {name: np.repeat(own[replicates].ravel(), repeats.ravel()) for name, own in of_units}
            request |= {"replicates": replicates, "resampled": not self.design_of.draw.stages}
        return request

    def design_variance(self, question: Answer) -> float:
        """The question has the replicate, and then a value for each row."""
        assert self.design_of
        r = int(question.numbers[0])
        return Design(self.design_of, r, self.units(r)).design_variance(question.numbers[1:])


def _as_factor(values: np.ndarray, known: np.ndarray | None) -> tuple[np.ndarray, list[str]]:
    present, positions = np.unique(values.astype(str), return_inverse=True)
    levels = [] if known is None else known.tolist()
    levels += sorted({*present.tolist()} - {"", *levels}, key=alphabetical)
    numbers = {level: number for number, level in enumerate(levels, 1)}
    return np.array([numbers.get(value, NA_INTEGER) for value in present.tolist()], int)[positions], levels


def seeds_for(sample: Sample, stream: str) -> np.ndarray:
    return sample.stream(stream).integers(2**31 - 1, size=len(sample.weights))


def levels_for(sample: Sample, columns: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    population = sample.reference
    texts = [name for name, values in columns.items() if values.dtype.kind not in "fb" and name in population.columns]
    return {name: population.ordered_levels(name) for name in texts}


def kinds_of(columns: Mapping[str, np.ndarray]) -> dict[str, str]:
    return {name: "number" if values.dtype.kind in "fb" else "text" for name, values in columns.items()}


def columns_in(answer: Answer, kinds: Mapping[str, str]) -> dict[str, Any]:
    columns: dict[str, Any] = {}
    for kind, values in [("number", answer.numbers), ("text", np.array(answer.texts, object))]:
        if names := [name for name in kinds if kinds[name] == kind]:
            columns |= zip(names, np.split(values, len(names)), strict=True)
    return columns


class Questions(NamedTuple):
    """What lets an R variance estimator call `estimand`."""

    kinds: Mapping[str, str]  # of the columns that it sends
    answer: Callable[[Answer], float]


class Numbers(NamedTuple):
    values: np.ndarray
    warnings: np.ndarray
    problems: dict[int, str]  # by replicate


class RPlugin(Plugin):
    def __init__(self, file: str, code: str, function: str, files: TravellingFiles) -> None:
        super().__init__(f"{file}:{function}", digest(f"{code}{files.digest}".encode()), _from_python)
        self._source = {"key": self.digest, "code": code, "name": function}
        self.files = files
        with keeping_r() as session:
            self._parameters = self._load(session)

    def keywords(self, leading: int) -> Keywords:
        """R is given the sample alone, whatever `leading` arguments a Python function would get."""
        named = [name for name in self._parameters[1:] if name != "..."]
        if not self._parameters:
            raise InputError(f"{self.name} takes no sample", "It is called as function(sample, ...).")
        required = [name for name in named if not name.endswith("=")]
        return Keywords([name.rstrip("=") for name in named], required, "..." in self._parameters)

    def has_own_default(self, name: str) -> bool:
        return f"{name}=" in self._parameters

    def _request(self) -> dict[str, Any]:
        return self._source | {"folder": str(self.files.folder())}

    def _load(self, session: Session) -> list[str]:
        file, _, function = self.name.rpartition(":")
        answers = session.ask(self._request())
        if not answers:
            raise InputError(f"R ended while it was loading {file}")
        if answers[0].failed:
            message = _one_line(answers[0].texts[0])
            package = re.search(r"no package called \W(\w[\w.]*)", message)
            hint = f'Install it in R, with install.packages("{package[1]}").' if package else ""
            if "cannot open" in message:
                hint = "If it reads a file, list that in the study's top-level key files."
            raise InputError(f"loading {file} raised an R error: {message}", hint)
        if not answers[0].numbers[0]:
            raise unknown("function", function, answers[0].texts)
        session.loaded.add(self.name + self.digest)
        return answers[0].texts

    def call_each(
        self,
        batch: Batch,
        options: Mapping[str, Any],
        wanted: Mapping[str, str] | None = None,
        estimand: Questions | None = None,
        returns: str = "",
    ) -> list[tuple[int, Answer]]:
        """Each replicate's answer: the `wanted` columns; a whole "table" or "answer" that it `returns`; or one number.

        A sample at which R crashes is tried once more in a new process, since the cause may have lain outside it.
        """
        waiting = np.flatnonzero(batch.wanted)
        needed, estimate = estimand or (None, None)
        given = self._request() | {"options": self.files.with_paths(options), "wanted": wanted, "estimand": needed}
        given["returns"] = returns
        answering = {b"design": batch.design_variance} | ({b"question": estimate} if estimate else {})
        found: list[tuple[int, Answer]] = []
        on_second_try = False
        with keeping_r() as session:
            while len(waiting):
                if self.name + self.digest not in session.loaded:
                    self._load(session)
                answers = session.ask(given | batch.request(waiting), answering)
                gave_up = on_second_try and not answers
                found += zip(waiting.tolist(), [_CRASH] if gave_up else answers, strict=False)
                waiting = waiting[len(answers) + gave_up :]
                on_second_try = not gave_up
        return found

    def numbers(self, batch: Batch, options: Mapping[str, Any], estimand: Questions | None = None) -> Numbers:
        """One number for each sample."""
        found = Numbers(np.full(len(batch.wanted), np.nan), np.zeros(len(batch.wanted)), {})
        for r, answer in self.call_each(batch, options, None, estimand):
            found.warnings[r] = answer.warnings
            if answer.failed:
                found.problems[r] = _one_line(answer.texts[0])
            else:
                (found.values[r],) = answer.numbers
        return found

    def reason(self, answer: Answer) -> str:
        return f"{self.name} {_one_line(answer.texts[0])}"


def _one_line(text: str) -> str:
    return " ".join(text.split())[:250]


def _from_python(*arguments: Any, **keywords: Any) -> Any:
    raise BadResult("is in R, which serves for methods, steps, variance estimators and estimands only")
