"""Finding a sheet's error cells. The reader of workbooks gives them as empty, and they would then be imputed."""

import re
from collections.abc import Iterator
from importlib.util import find_spec
from io import StringIO
from pathlib import Path
from xml.etree import ElementTree
from zipfile import BadZipFile, ZipFile

NOT_CALCULATED = "#NOT_CALCULATED"
ERROR_CELL = rf"#(DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!|SPILL!|CALC!|ERROR!)|Err:\d{{3}}|{NOT_CALCULATED}"
ErrorCells = Iterator[tuple[int, int, str]]  # row and column from 0, and what the cell shows


def error_cells(path: Path, sheet: str) -> list[tuple[int, int, str]] | None:
    """None where they cannot be found."""
    finders = {".xlsx": _in_excel, ".xlsm": _in_excel, ".ods": _in_open_document}
    if find_spec("xlrd"):
        finders[".xls"] = _in_old_excel
    try:
        return list(finders[path.suffix.lower()](path, sheet))
    except (KeyError, ValueError, OSError, BadZipFile, ElementTree.ParseError):
        return None


def _shown(text: str) -> str:
    return text if text == "#N/A" or re.fullmatch(ERROR_CELL, text) else "#ERROR!"


def _attribute(element: ElementTree.Element, name: str, default: str = "") -> str:
    """In whichever namespace."""
    return next((value for key, value in element.items() if key.rpartition("}")[2] == name), default)


def _column_number(reference: str) -> int:
    letters = reference.rstrip("0123456789")
    return sum((ord(letter) - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters))) - 1


def _in_excel(path: Path, sheet: str) -> ErrorCells:
    with ZipFile(path) as archive:
        book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        link_of = {entry.get("name"): _attribute(entry, "id") for entry in book.iterfind(".//{*}sheet")}
        target = {link.get("Id"): link.get("Target", "") for link in links}[link_of[sheet]]
        content = archive.read(target[1:] if target.startswith("/") else f"xl/{target}")
    if not re.search(rb"""t=["']e["']|<(\w+:)?f[ >]""", content):
        return
    row = -1
    for line in ElementTree.fromstring(content).iterfind(".//{*}row"):
        row, column = int(line.get("r", row + 2)) - 1, -1
        for cell in line:
            column = _column_number(cell.get("r", "")) if "r" in cell.attrib else column + 1
            value = cell.findtext("{*}v")
            if cell.get("t") == "e":
                yield row, column, _shown(value or "")
            elif not value and cell.get("t") not in ("str", "inlineStr") and cell.find("{*}f") is not None:
                yield row, column, NOT_CALCULATED


def _in_open_document(path: Path, sheet: str) -> ErrorCells:
    with ZipFile(path) as archive:
        content = archive.read("content.xml")
    if b'value-type="error"' not in content:
        return
    tables = {_attribute(table, "name"): table for table in ElementTree.fromstring(content).iterfind(".//{*}table")}
    row = 0
    for line in tables[sheet].iterfind(".//{*}table-row"):
        height, column = int(_attribute(line, "number-rows-repeated", "1")), 0
        for cell in line:
            width = int(_attribute(cell, "number-columns-repeated", "1"))
            if any(key.endswith("value-type") and value == "error" for key, value in cell.items()):
                shown = _shown("".join(cell.itertext()).strip())
                yield from ((row + down, column + across, shown) for down in range(height) for across in range(width))
            column += width
        row += height


def _in_old_excel(path: Path, sheet: str) -> ErrorCells:
    import xlrd

    try:
        cells = xlrd.open_workbook(str(path), logfile=StringIO()).sheet_by_name(sheet)
    except (xlrd.XLRDError, xlrd.compdoc.CompDocError) as error:
        raise OSError(error) from None
    for row in range(cells.nrows):
        for column, cell in enumerate(cells.row(row)):
            if cell.ctype == xlrd.XL_CELL_ERROR:
                yield row, column, xlrd.error_text_from_code.get(cell.value, "#ERROR!")
