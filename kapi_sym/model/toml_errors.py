"""This module suggests a remedy for a line of a problem file that is not valid TOML, by matching common mistakes."""

import re

# Each entry is a pattern that is searched for in the whole line, and its remedy. The first match is used.
_MISTAKES_ANYWHERE = (
    ("\ufffd", "its accented or non-Latin text is in an old code page, so save the file as UTF-8"),
    ("[“”‘’]", 'replace the curly quotes with plain "'),
    (r'"[^"]*\\[^"]*"', "write a path with / in place of each backslash"),
)
# These patterns are tried next, on the line without its quoted text and its comment.
_MISTAKES_OUTSIDE_QUOTES = (
    (r"^\s*%|%\s*[^\s\]},]", "start a comment with #, not %"),
    (r"\d\s*%", "write a percentage as a fraction: 0.05 for 5%"),
    (r"=\s*[-+]?\d+,\d", "write a decimal point in place of the comma, and no thousands mark"),
    (r"[=\[,]\s*[-+]?\.\d", "put a zero before the decimal point: 0.5"),
    (r"\d\.(?!\d)", "put a digit after the decimal point: 2.0"),
)
_QUOTED_TEXT_OR_COMMENT = r"\"[^\"]*\"|'[^']*'|#.*"
# The parser's message starts with one of these if a key or a table is given twice.
_DUPLICATE_KEY_MESSAGES = ("Cannot overwrite a value", "Cannot declare", "Duplicate")


def suggest_remedy(text: str, parser_message: str) -> str:
    """Return advice for a file's `text` that failed to parse.

    The parser's message gives the number of the faulty line. If it gives none, the last line is examined.
    """
    if parser_message.startswith(_DUPLICATE_KEY_MESSAGES):
        return "this key or table is given twice, so keep one; several equations at one place go in one list"

    lines = text.rstrip().split("\n")
    line = lines[-1]
    line_number = re.search(r"at line (\d+)", parser_message)
    if line_number:
        line = lines[min(int(line_number[1]), len(lines)) - 1]

    for pattern, remedy in _MISTAKES_ANYWHERE:
        if re.search(pattern, line):
            return remedy
    unquoted = re.sub(_QUOTED_TEXT_OR_COMMENT, "", line)
    for pattern, remedy in _MISTAKES_OUTSIDE_QUOTES:
        if re.search(pattern, unquoted):
            return remedy
    return 'check that line, and quote text and places, as in "x = 0" = "u = 1"'
