"""What the text of one cell means."""

import re

MISSING = {"", "nan", "-nan", "+nan", "na", "n/a", "#n/a", "<na>", "nat", "null", "none"}
NUMBER = re.compile(
    r"[-+−]?(?:(?:\d+(?:[.,'’\xa0\u202f ]\d{3})*(?:[.,]\d*)?|[.,]\d+)(?:[ed][-+−]?\d+)?|inf)"
    r"(?<!,)",
    re.I,
)
CLOCK = re.compile(r"(?:\d+ days? )?\d+:\d\d(?::\d\d)?(?:[.,]\d+)?(?: ?[ap]m)?", re.I)
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
DATE = re.compile(
    rf"(?:\d{{1,4}}([-/.])\d\d?\1\d{{1,4}}|\d{{4}}(?:[-/]\d\d?|[- ]?q[1-4])|\d\d?/\d{{4}}"
    rf"|(?:[a-z]+day, )?(?:\d\d?[- ]{_MONTH}|{_MONTH}(?: \d\d?,?)?)[- ]\d{{2,4}})"
    rf"(?:(?:t|,? +){CLOCK.pattern} ?(?:z|utc|gmt|[-+]\d\d:?\d{{0,2}})?)?",
    re.I,
)
TIME_NAME = re.compile(
    r"(?:t|times?|time[ _]?stamps?|date|date[ _]?time|year|seconds|elapsed(?:[ _]time)?"
    r"|zeit|datum|temps|tiempo|fecha|tijd)"
    r"(?:\s*[(\[].*|[ _/]+(?:[mµun]?s|secs?|seconds|min|h|utc))?",
    re.I,
)


def is_value(cell: str) -> bool:
    """Whether a cell is a number, a date or a time of day."""
    return len(cell) < 400 and any(form.fullmatch(cell) for form in (NUMBER, DATE, CLOCK))


def is_text(cell: str) -> bool:
    return cell.lower() not in MISSING and not is_value(cell)


def needs_apostrophe(name: str) -> bool:
    """Whether a spreadsheet, or the reader, would take a column name for something else."""
    bare = name.lstrip("'")
    formula = bare.startswith(("\t", "\r")) or bare.lstrip().startswith(("=", "+", "-", "@"))
    return formula or (bare != "" and not is_text(bare.strip()))


def to_number(cell: str, decimal: str) -> float:
    """Parse the spellings that ``float`` does not know. Raises ValueError for a non-number."""
    cell = cell.strip().lower().replace("−", "-")
    if cell in MISSING:
        return float("nan")
    other = "," if decimal == "." else "."
    group = rf"[{other}'’\xa0\u202f ]"
    if re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}(?:{group}\d{{3}})+(?:[{decimal}]\d*)?", cell):
        cell = re.sub(group, "", cell)
    if other in cell or "_" in cell:
        raise ValueError(cell)
    return float(cell.replace(",", ".").replace("d", "e"))  # Fortran writes 1.5D+00
