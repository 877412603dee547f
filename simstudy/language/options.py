"""The base of every part's options: a part's fields are its keys in the study file."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Annotated, Any, ClassVar, Self, TypeVar

from pydantic import BaseModel, ConfigDict, PlainValidator, ValidationError, ValidationInfo

from simstudy.errors import InputError, unknown
from simstudy.language.expressions import Expression, derived_in, never_imputed, parse_tree
from simstudy.language.formulas import Formula
from simstudy.language.identity import identity

Factors = Mapping[str, Any]


@contextmanager
def at(place: str) -> Iterator[None]:
    """Name the key that an error inside the block belongs to."""
    try:
        yield
    except InputError as error:
        raise InputError(error.problem, error.hint, ".".join(filter(None, [place, error.place]))) from None


class Options(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False, defer_build=True)

    kind: ClassVar[str] = ""  # its name in the study file, where a key chooses among parts

    def settings(self) -> dict[str, Any]:
        """What identifies it. Defaults are left out, so that a new option does not change what was there."""
        declared = type(self).model_fields
        given = {
            name: getattr(self, name) for name in sorted(declared) if getattr(self, name) != declared[name].default
        }
        return {"kind": self.kind} | given

    @cached_property
    def key(self) -> str:
        """Equal for parts that compute the same thing."""
        return identity(self)

    def as_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in type(self).model_fields}

    def changed(self, **changes: Any) -> Self:
        """A copy with other values, which are not checked. Unlike `model_copy`, it leaves cached properties behind."""
        return self.model_construct(self.model_fields_set | changes.keys(), **self.as_dict() | changes)

    @classmethod
    def parse(cls, data: Any, factors: Factors) -> Self:
        if not isinstance(data, dict):
            raise InputError(f"expected a table of settings, not {data!r}")
        for key in data:
            if key not in cls.model_fields:
                raise unknown("key", str(key), cls.model_fields, str(key))
        try:
            return cls.model_validate(data, context=factors)
        except ValidationError as invalid:
            first = invalid.errors()[0]
        with at(".".join(map(str, first["loc"]))):
            cause = first.get("ctx", {}).get("error")
            if isinstance(cause, InputError):
                raise cause
            if first["type"] == "missing":
                raise InputError("this key is required")
            raise InputError(f"{first['msg'].replace('Input should', 'must')}, not {first['input']!r}")


Part = TypeVar("Part", bound=Options)


def choose(registry: Mapping[str, type[Part]], key: str, data: Any, factors: Factors, also: Sequence[str] = ()) -> Part:
    """The part that `data[key]` names, with the rest of `data` as its options."""
    if not isinstance(data, dict):
        raise InputError(f"expected a table of settings, not {data!r}")
    if key not in data:
        known = [key, *(field for part in registry.values() for field in part.model_fields)]
        for other in data:
            if other not in known:
                raise unknown("key", other, known, other)
        raise InputError("this key is required", f"Expected one of: {', '.join(registry)}.", key)
    if str(data[key]) not in registry:
        raise unknown("value", str(data[key]), registry, key)
    part, options = registry[data[key]], {k: v for k, v in data.items() if k != key}
    for other in options:
        if other not in part.model_fields:
            raise unknown("key", other, [*part.model_fields, *also], other)
    return part.parse(options, factors)


def parsed_by(parse: Callable[[Any, Factors], Any]) -> PlainValidator:
    def validate(value: Any, info: ValidationInfo) -> Any:
        return parse(value, info.context or {})

    return PlainValidator(validate)


def parse_expression(value: Any, factors: Factors, *, random: bool = False) -> Expression:
    if not isinstance(value, str | int | float):
        raise InputError(f"expected an expression in quotes, not {value!r}")
    return Expression(parse_tree(str(value), factors), random=random)


def parse_formula(value: Any, factors: Factors) -> Formula:
    if not isinstance(value, str):
        raise InputError(
            f"expected a formula in quotes, not {'a table' if isinstance(value, Options) else repr(value)}"
        )
    formula = Formula(value, factors)
    if formula.item in derived_in(factors):
        raise never_imputed(formula.item)
    return formula


OptionalExpression = Annotated[Expression | None, parsed_by(parse_expression)]
RequiredExpression = Annotated[Expression, parsed_by(parse_expression)]
