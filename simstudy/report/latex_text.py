"""Any text as LaTeX that prints it."""

import re
import unicodedata

from simstudy.report.typesetting import printable

# The Greek letters that have a command, which excludes those that look like Latin ones.
_GREEK_IN_BOTH_CASES = {"gamma", "delta", "theta", "lambda", "xi", "pi", "sigma", "upsilon", "phi", "psi", "omega"}
_GREEK_SMALL_ONLY = {"alpha", "beta", "epsilon", "zeta", "eta", "iota", "kappa", "mu", "nu", "rho", "tau", "chi"}
_WIDTHS = [
    ("\ue000", 0),
    (".,:;'|[]iljf", 0.29),
    (" ", 0.34),
    ("()rstI", 0.39),
    ("0123456789acegoz_†/", 0.5),
    ("bdhknpquvxy", 0.55),
]
_COMMANDS = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    "−": "$-$",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "≈": r"$\approx$",
    "≠": r"$\neq$",
    "†": r"$\dagger$",
    "∞": r"$\infty$",
}


def ems(text: str) -> float:
    """About how wide it is in Computer Modern."""
    return sum(next((width for group, width in _WIDTHS if character in group), 0.78) for character in text)


def escape(text: str) -> str:
    composed = unicodedata.normalize("NFC", printable(text))
    escaped = "".join(map(_escape_character, composed))
    escaped = re.sub(r'"([^"]*)"', r"``\1''", escaped)
    return re.sub("-(?=-)", "-{}", escaped)  # Two hyphens would become a dash.


def _escape_character(character: str) -> str:
    if character in "&%$#_{}":
        return "\\" + character
    if character in "[]*":  # These would be options of the line break before them.
        return "{" + character + "}"
    return _greek_command(character) or _COMMANDS.get(character, character)


def _greek_command(character: str) -> str | None:
    greek = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(character, ""))
    if not greek:
        return None
    small = greek[1] == "SMALL"
    name = greek[2].lower().replace("lamda", "lambda")
    if small and name in _GREEK_IN_BOTH_CASES | _GREEK_SMALL_ONLY:
        return f"$\\{name}$"
    if name in _GREEK_IN_BOTH_CASES:
        return f"$\\{name.title()}$"
    return None
