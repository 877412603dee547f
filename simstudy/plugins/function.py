"""A user's function, and the options that a study gives it."""

import inspect
import traceback
from collections.abc import Callable, Sequence
from copy import deepcopy
from functools import cached_property
from typing import Annotated, Any, ClassVar, NamedTuple, Self

from pydantic import InstanceOf

from simstudy.errors import InputError, unknown
from simstudy.language.derived import Derived
from simstudy.language.expressions import derived_in
from simstudy.language.options import Factors, Options, parsed_by
from simstudy.plugins.travelling_files import NO_FILES


class Keywords(NamedTuple):
    """What a function takes after the arguments that the engine gives it."""

    names: list[str]
    required: list[str]
    any_other: bool


class Plugin:
    """Its settings hold a digest of its code, so results are reused only while the code stays the same."""

    def __init__(self, name: str, digest: str, function: Callable[..., Any]) -> None:
        self.name = name
        self.digest = digest
        self.function = function
        self.files = NO_FILES

    def settings(self) -> dict[str, str]:
        return {"plug-in": self.name, "code": self.digest}

    def __repr__(self) -> str:
        return self.name

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        """So that a function can also be an option of another."""
        return self.function(*arguments, **keywords)

    def __deepcopy__(self, memo: Any) -> Any:
        """What another plug-in gets when this is among its options."""
        return self

    def keywords(self, leading: int) -> Keywords:
        signature = inspect.signature(self.function)
        try:
            given = signature.bind_partial(*range(leading)).arguments
        except TypeError as error:
            raise InputError(f"cannot call {self.name}: {error}") from None
        rest = [own for own in signature.parameters.values() if own.name not in given]
        named = [own for own in rest if own.kind not in (own.VAR_KEYWORD, own.VAR_POSITIONAL)]
        required = [own.name for own in named if own.default is own.empty]
        return Keywords([own.name for own in named], required, any(own.kind is own.VAR_KEYWORD for own in rest))

    def has_own_default(self, name: str) -> bool:
        """Whether this parameter has a default other than None."""
        default = inspect.signature(self.function).parameters[name].default
        return default is not None and default is not inspect.Parameter.empty

    def describe(self, error: BaseException) -> str:
        """One line on an exception that the function raised, or on what was wrong with its result."""
        if isinstance(error, BadResult):
            return f"{self.name} {error}"
        file = getattr(getattr(self.function, "__code__", None), "co_filename", None)
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == file]
        where = f" at line {lines[-1]}" if lines else ""
        return f"{self.name} raised {type(error).__name__}{where}: {' '.join(str(error).split())[:200]}"


class BadResult(Exception):
    """What a plug-in returned breaks its contract. The message follows the plug-in's name."""


def _require_plugin(value: Any, factors: Factors) -> Plugin:
    if not isinstance(value, Plugin):
        raise InputError(f'expected a function, as in "my_methods.py:name" or "my_methods.R:name", not {value!r}')
    return value


class PluginOptions(Options):
    """A part that a user's function carries out. Keys that are not the part's own go to the function."""

    function: Annotated[Plugin, parsed_by(_require_plugin)]
    options: dict[str, Any] = {}
    derived: InstanceOf[Derived] = Derived()

    arguments_given: ClassVar[Sequence[str]]
    later_keys: ClassVar[Sequence[str]] = ()  # its own keys that an earlier release passed to the function

    @classmethod
    def parse_call(cls, key: str, data: dict[str, Any], factors: Factors) -> Self:
        """`data[key]` is the function."""
        own = set(cls._own_keys()) - cls._left_to_function(data, key)
        for_part = {name: value for name, value in data.items() if name in own}
        options = {name: value for name, value in data.items() if name not in for_part and name != key}
        part = cls.parse(for_part | {"function": data.get(key), "options": options}, factors)
        part._check_signature()
        derived = {name: own for name, own in derived_in(factors).items() if part.gets(name)}
        return part.changed(derived=Derived(derived)) if derived else part

    def gets(self, name: str) -> bool:
        """Whether its table has this derived variable."""
        return True

    @classmethod
    def _own_keys(cls) -> list[str]:
        return [name for name in cls.model_fields if name not in ("function", "options", "derived")]

    @classmethod
    def _left_to_function(cls, data: dict[str, Any], key: str) -> set[str]:
        """A function that takes one of the `later_keys` as an option keeps it."""
        given, function = data.keys() & set(cls.later_keys), data.get(key)
        if not given or not isinstance(function, Plugin):
            return set()
        keywords = function.keywords(len(cls.arguments_given))
        return given if keywords.any_other else given & set(keywords.names)

    def keywords(self) -> Keywords:
        try:
            return self.function.keywords(len(self.arguments_given))
        except InputError as error:
            usage = f"It is called as function({', '.join(self.arguments_given)}, **options)."
            raise InputError(error.problem, error.hint or usage) from None

    @cached_property
    def wants_design(self) -> bool:
        """A parameter `design` is the function's own option if the study or the function gives it a value."""
        named = "design" in self.keywords().names
        return named and "design" not in self.options and not self.function.has_own_default("design")

    def supplied(self) -> list[str]:
        """Keywords that the engine fills in."""
        return []

    def _check_signature(self) -> None:
        keywords = self.keywords()
        for name in self.options:
            if name not in keywords.names and not keywords.any_other:
                raise unknown("key", name, [*keywords.names, *self._own_keys()], name)
        for name in keywords.required:
            if name not in [*self.options, *self.supplied()]:
                problem = f"cannot call {self.function.name}: missing a required argument: '{name}'"
                raise InputError(problem, f"Give {name} as a key beside the function, or give it a default.")

    def call(self, *arguments: Any, **supplied: Any) -> Any:
        """Lists and tables among the options are copied, so one call cannot change the next."""
        return self.function.function(*arguments, **self.function.files.with_paths(deepcopy(self.options)), **supplied)
