"""The files of SAS, Stata and SPSS, with their value labels and their declared missing values."""

import re
import unicodedata
from contextlib import suppress
from datetime import time
from pathlib import Path
from typing import Any

import pandas as pd

from simstudy.errors import InputError
from simstudy.files.code_pages import iconv_name
from simstudy.files.optional import library
from simstudy.files.reading import Reading, Roles
from simstudy.files.stored import Labels, StoredValues

STATISTICAL = {".sas7bdat": "sas7bdat", ".xpt": "xport", ".dta": "dta", ".sav": "sav", ".zsav": "sav", ".por": "por"}
_OF_DATES = r"%-?[td]|.*(DATE|TIME|YY|8601|HHMM|MMSS|TOD|YMD|MDY|HOUR)"
_SAS_OWN_FORMATS = r"\$?|\$CHAR|BESTD?X?|COMMAX?|DOLLARX?|EUROX?|PERCENTN?|NUMX|NL\w+|MON\w*|WEEK\w*|YEAR|DAY|[DEFZ]"
SECONDS_A_DAY = 86_400


def read_package(path: Path, reading: Reading, kind: str = "", **options: Any) -> tuple[pd.DataFrame, Any]:
    """The library's table and its metadata."""
    pyreadstat, kind = library("pyreadstat"), kind or STATISTICAL[path.suffix.lower()]
    if reading.encoding and kind != "por":
        options["encoding"] = iconv_name(reading.encoding)
    if kind in ("sas7bdat", "dta", "sav"):
        options["user_missing"] = True
    try:
        return getattr(pyreadstat, f"read_{kind}")(str(path), **options)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
        hint = f"Export it again, or name its encoding, as in {reading.setting('encoding', 'cp1252')}."
        raise InputError(f"cannot read this as a {path.suffix} file: {error}", hint) from None


def read_statistical(path: Path, reading: Reading, roles: Roles) -> StoredValues:
    _, metadata = read_package(path, reading, metadataonly=True)
    own_names = {unicodedata.normalize("NFC", name): name for name in metadata.column_names}
    wanted = {name: own_names[name] for name in roles.select(list(own_names))}
    table, metadata = read_package(path, reading, usecols=list(wanted.values()), disable_datetime_conversion=True)
    of_sas = STATISTICAL[path.suffix.lower()] in ("sas7bdat", "xport")
    catalogue = _catalogue(path, reading) if of_sas else {}
    stored = StoredValues(list(own_names), {})
    for name, own in wanted.items():
        format = metadata.original_variable_types.get(own) or ""
        declared = _declared_missing(table[own], metadata)
        stored.columns[name] = _plain(table[own].mask(declared))
        if declared.any():
            stored.declared_gaps[name] = table[own][declared]
        labels = catalogue.get(_format_name(format)) if of_sas else metadata.variable_value_labels.get(own)
        if labels:
            stored.labels[name] = {
                code: unicodedata.normalize("NFC", str(text).strip()) for code, text in labels.items()
            }
            stored.catalogued |= {name} if of_sas else set()
        elif re.match(_OF_DATES, format):
            _read_dates(path, reading, stored, name, own)
        elif of_sas and not re.fullmatch(_SAS_OWN_FORMATS, _format_name(format)) and format[0] != "$":
            stored.doubts[name] = (
                f'"{name}" has the format {_format_name(format)}, but no labels for it, so it is read as numbers. '
                f"If it is a category, put its catalogue beside the file as {path.stem}.sas7bcat, or write C({name})."
            )
    return stored


def _format_name(format: str) -> str:
    """Without its width."""
    return re.sub(r"\d*\.?\d*$", "", format).upper()


def _catalogue(path: Path, reading: Reading) -> dict[str, Labels]:
    """Labels by format, from the catalogue with the file's name, or else the usual one, or else the only one."""
    found = {other.stem.lower(): other for other in path.parent.iterdir() if other.suffix.lower() == ".sas7bcat"}
    for stem in [path.stem.lower(), "formats", *(found if len(found) == 1 else [])]:
        if stem in found:
            with suppress(InputError):  # The columns that need it then say that it was not found.
                _, metadata = read_package(found[stem], reading, "sas7bcat")
                return {_format_name(format): labels for format, labels in metadata.value_labels.items()}
    return {}


def _declared_missing(values: pd.Series, metadata: Any) -> pd.Series:
    declared = values.isin(metadata.missing_user_values.get(values.name, []))
    for span in metadata.missing_ranges.get(values.name, []):
        declared |= values.between(span["lo"], span["hi"])
    return declared


def _plain(values: pd.Series) -> pd.Series:
    if pd.api.types.infer_dtype(values.dropna().astype(object)) in (
        "integer",
        "floating",
        "mixed-integer-float",
        "empty",
    ):
        return values.astype(float)
    return values.astype("string").str.strip().str.normalize("NFC").replace("", pd.NA)


def _read_dates(path: Path, reading: Reading, stored: StoredValues, name: str, own: str) -> None:
    """As text, unless that would fail or wrap a duration round the clock."""
    numbers = stored.columns[name]
    with suppress(OverflowError, ValueError, TypeError, OSError):
        dates = read_package(path, reading, usecols=[own])[0][own].mask(numbers.isna())
        seconds = numbers / 1000 if path.suffix.lower() == ".dta" else numbers
        wraps = any(isinstance(one, time) for one in dates) and (seconds // SECONDS_A_DAY).nunique() > 1
        if not wraps:
            stored.columns[name] = _plain(dates.infer_objects())
            return
    stored.doubts[name] = f'"{name}" has dates or times beyond the calendar or the clock, so it is read as numbers.'
