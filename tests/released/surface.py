"""The public surface as flat facts, so that a later release can be shown to keep each of them."""

import dis
import inspect

import typer.main

import simstudy
from simstudy.cli.main import app


def commands():
    """Each command's arguments by position, and its flags, with their defaults."""
    program = typer.main.get_command(app)
    for name, command in ({"": program} | program.commands).items():
        yield f"{name}:"
        arguments = [own for own in command.params if own.param_type_name == "argument"]
        for position, argument in enumerate(arguments):
            yield f"{name}: argument {position}, default {argument.default}, required {argument.required}"
        for option in command.params:
            for flag in [*option.opts, *option.secondary_opts] if option not in arguments else []:
                yield f"{name}: {flag}, default {option.default}, required {option.required}, repeats {option.multiple}"


def functions():
    """Each public name and member, and each parameter with its position and default."""
    found = {name: getattr(simstudy, name) for name in simstudy.__all__}
    for name in ("Result", "Check", "Applied"):
        members = vars(found[name]).items()
        found |= {f"{name}.{member}": value for member, value in members if not member.startswith("_")}
        found |= {f"{name}.{attribute}": None for attribute in _attributes(found[name])}
    for name, value in found.items():
        yield f"{name}:"
        if inspect.isclass(value):
            yield from (f"{name}: is a {base.__name__}" for base in value.__mro__ if base.__module__ == "builtins")
            value = None if name == "Applied" else value.__init__  # Only `apply` makes one.
        parameters = inspect.signature(value).parameters.values() if inspect.isfunction(value) else []
        for position, parameter in enumerate(parameters):
            place = "keyword" if parameter.kind is parameter.KEYWORD_ONLY else position
            default = "required" if parameter.default is parameter.empty else f"default {parameter.default!r}"
            yield f"{name}: {parameter.name}, {place}, {default}"


def _attributes(kind):
    """The public ones that its constructor sets, which the class itself does not list."""
    steps = dis.get_instructions(kind.__init__)
    return [step.argval for step in steps if step.opname == "STORE_ATTR" and not step.argval.startswith("_")]


def study_keys(schema, place=""):
    """Each key of the JSON Schema by its path, and each named value that it takes."""
    for value in schema.get("enum", []):
        yield f"{place} = {value}"
    for key, own in (schema.get("properties", {}) | schema.get("definitions", {})).items():
        yield f"{place}.{key}"
        yield from study_keys(own, f"{place}.{key}")
    for case in schema.get("allOf", []):
        (condition,) = case["if"]["properties"].values()
        yield from study_keys(case["then"], f"{place}[{condition['const']}]")
    for own in [*schema.get("anyOf", []), schema.get("items"), schema.get("additionalProperties")]:
        if isinstance(own, dict):
            yield from study_keys(own, place)
