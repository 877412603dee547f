"""Our own parsers give a result or an InputError, whatever they are given."""

import csv
from contextlib import suppress
from io import StringIO

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from simstudy import InputError
from simstudy.engine.frames import to_columns
from simstudy.files import delimited
from simstudy.files.meaning import interpret
from simstudy.files.reading import Reading, Roles
from simstudy.files.tables import read_table
from simstudy.files.text import read_text
from simstudy.language.formulas import Formula
from simstudy.language.functions import FUNCTIONS
from simstudy.language.inspection import comparisons, unknown_units, used_as_numbers
from simstudy.language.options import parse_expression
from simstudy.survey.estimand_calls import parse_estimand
from simstudy.survey.population import Population

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=300)


def joined(pieces, most=25):
    return st.lists(st.sampled_from(pieces) | st.text(max_size=2), max_size=most).map("".join)


NUMERALS = [*"0123456789.,-+eE' ", "000", "Inf", "1e999", "9" * 19, "\u2212", "\u00a0", "１", "٣", "NA", "TRUE"]
LAYOUT = [*'xy1,,;\t|""  \n\n\n\r\x1a\0é', "x,y\n", "1,2\n", "sep=", "Total", "NA", "1,5", "\ufeff"]
LANGUAGE = [
    *"xgz01()[],+-*/%:^~<>=.$`'\" ",
    *["x", "g", "==", "**", " in ", " not ", " and ", " or ", "'a'", "1e400", "9" * 400, "$k", "x[1:2]", "[]", "TRUE"],
    *(f"{name}(" for name in [*FUNCTIONS, "I", "C", "poly", "ns", "bs", "normal", "categorical"]),
    *["levels=", "df=", "knots=", "sd=", "where="],
]
ROLES = [Roles(everything=True), Roles({"x"}, numbers={"x"}), Roles({"x", "y"}, identifiers={"x"}, terms={"y"})]
COLUMNS = to_columns(pd.DataFrame({"x": np.arange(6.0), "g": list("aabbcc"), "z": [1, 0, 1, 0, 0, 1]}))


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("arbitrary") / "a.csv"


@seeded
@given(
    st.binary(max_size=40)
    | st.builds(str.encode, joined(LAYOUT), st.sampled_from(["utf-8", "utf-16", "cp1252"]), st.just("ignore")),
    st.sampled_from(ROLES),
)
def test_any_bytes_as_a_table_or_as_text(path, content, roles):
    path.write_bytes(content)
    with suppress(InputError):
        assert len(read_table(path, Reading(), roles))
    with suppress(InputError):
        assert "\r" not in read_text(path)


def table_of(rows, roles, reading):
    out = StringIO()
    csv.writer(out, lineterminator="\n", quoting=csv.QUOTE_ALL).writerows([["x", "y"], *rows])
    return interpret(delimited.split_table(StringIO(out.getvalue(), newline=None), ",", reading, roles), reading, roles)


@seeded
@given(st.lists(joined(NUMERALS, 6), min_size=1, max_size=3), st.sampled_from(ROLES), st.sampled_from([None, ".", ","]))
def test_any_cells_as_numbers_and_python_agrees_on_the_plain_ones(cells, roles, decimal):
    with suppress(InputError):
        column = table_of([[cell, 1] for cell in cells], roles, Reading(decimal=decimal)).columns["x"]
        for cell, value in zip(cells, column.values, strict=True):
            if (
                column.numeric
                and not column.labels
                and decimal == "."
                and cell.isascii()
                and pd.notna(value)
                and not set(cell) & set(",'")
            ):
                assert float(value) == float(cell.strip())


@seeded
@given(
    st.lists(st.tuples(joined(list('a1 ,""\n'), 3), joined(list('b2 ,"'), 2)).map(",".join), max_size=8),
    st.integers(1, 30),
)
def test_a_long_file_is_split_as_a_short_one_is(lines, block_size):
    def outcome():
        text = StringIO("x,y\n" + "1,2\n" * 2 + "\n".join(lines).replace("\x1a", ""), newline=None)
        try:
            stored = delimited.split_table(text, ",", Reading(), Roles(everything=True))
        except InputError:
            return None
        return {name: [cell.strip() for cell in cells.to_pylist()] for name, cells in stored.columns.items()}

    whole = outcome()
    with pytest.MonkeyPatch.context() as patch:
        for name, value in [("HEAD_SIZE", 9), ("HEAD_ROWS", 3), ("BLOCK_SIZE", block_size)]:
            patch.setattr(delimited, name, value)
        assert outcome() == whole


@settings(seeded, max_examples=1500)
@given(joined(LANGUAGE, 9), st.integers(0, 3))
@example("exp(x$k", 1)
def test_any_text_as_an_expression_an_estimand_or_a_formula(text, closing):
    text, factors = text + ")" * closing, {"k": 2}
    population = Population(COLUMNS, (1, 6), [])
    with suppress(InputError):
        expression = parse_expression(text, factors, random=True)
        named = used_as_numbers(expression, False) | {one.variable for one in comparisons(expression)}
        assert named <= set(expression.variables)
        assert population.evaluate(expression, np.random.default_rng(0)).shape == (1, 6)
        assert unknown_units(expression, COLUMNS, {"x": COLUMNS["z"] == 0}, (1, 6)).shape == (1, 6)
    with suppress(InputError):
        parse_estimand(f"mean({text})", factors).check(population)
    with suppress(InputError):
        assert population.basis(Formula(f"~ {text}", factors)).shape[1] == 6
