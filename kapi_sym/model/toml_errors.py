"""The mend for a line that is not TOML."""

import re

_SLIPS = (
    ("\ufffd", "its accented or non-Latin text is in an old code page, so save the file as UTF-8"),
    ("[“”‘’]", 'replace the curly quotes with plain "'),
    (r'"[^"]*\\[^"]*"', "write a path with / in place of each backslash"),
)
# These are sought outside quotes and comments.
_BARE_SLIPS = (
    (r"^\s*%|%\s*[^\s\]},]", "start a comment with #, not %"),
    (r"\d\s*%", "write a percentage as a fraction: 0.05 for 5%"),
    (r"=\s*[-+]?\d+,\d", "write a decimal point in place of the comma, and no thousands mark"),
    (r"[=\[,]\s*[-+]?\.\d", "put a zero before the decimal point: 0.5"),
    (r"\d\.(?!\d)", "put a digit after the decimal point: 2.0"),
)
_REPEATED = ("Cannot overwrite a value", "Cannot declare", "Duplicate")


def mend(text: str, complaint: str) -> str:
    """`complaint` is the parser's, which ends with the line's number."""
    lines, number = text.rstrip().split("\n"), re.search(r"at line (\d+)", complaint)
    line = lines[min(int(number[1]), len(lines)) - 1] if number else lines[-1]
    if complaint.startswith(_REPEATED):
        return "this key or table is given twice, so keep one; several equations at one place go in one list"
    bare = re.sub(r"\"[^\"]*\"|'[^']*'|#.*", "", line)
    found = [
        how for slips, where in ((_SLIPS, line), (_BARE_SLIPS, bare)) for slip, how in slips if re.search(slip, where)
    ]
    return found[0] if found else 'check that line, and quote text and places, as in "x = 0" = "u = 1"'
