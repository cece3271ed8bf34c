"""What the text of one cell means."""

import re

MISSING = {"", "nan", "-nan", "+nan", "na", "n/a", "#n/a", "<na>", "nat", "null", "none"}
NUMBER = re.compile(
    r"[-+−]?(?:(?:\d+(?:[.,'’\xa0\u202f ]\d{3})*(?:[.,]\d*)?|[.,]\d+)(?:[ed][-+−]?\d+)?|inf)"
    r"(?<!,)",
    re.I,
)
CLOCK = re.compile(r"(?:-?\d+ days?,? \+?)?\d+:\d\d(?::\d\d)?(?:[.,]\d+)?(?: ?[ap]m)?", re.I)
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
# These may also be measurements, such as a dwell time, so they must rise to be the time.
_TIME_WORD = re.compile(
    r"(?:^|[\W_])(?:time|(?:time)?stamp|datetime|elapsed|epoch|clock|uptime|simtime|sampletime"
    r"|tout|x[-_](?:value|axis))(?:$|[\W_])|^(?:millis|micros|secs?|second)$",
    re.I,
)
_RUN = r"run|trial|episode|traj(?:ectory)?|experiment|rollout|realization|realisation"
_GROUP = r"ep|exp|batch|test|case|series|sequence|seq|segment|sim(?:ulation)?|unit|subject|shot|id"
_NUMBERED = r"(?:[ _.-]?(?:id|idx|index|no|nr|num|number|name|#))?\.?"
_RUN_NAME = re.compile(rf"(?:{_RUN}){_NUMBERED}", re.I)
_GROUP_NAME = re.compile(rf"(?:{_RUN}|{_GROUP}){_NUMBERED}|\w+_id", re.I)
_SYMBOL = r"(?:[GMkhcmµμun]?(?:[smgVANWJKΩTLlFH]|Pa|Hz|Nm|Wh|Ah|[Oo]hms?|rad|bar|mol))"
_WORD = (
    r"(?i:min|hrs?|rpm|psi[ag]?|ksi|ppm|db[am]?|deg\w*|in|inch(?:es)?|ft|feet|lb[fms]?|kips?|kgf"
    r"|mph|kph|[gl]pm|cfm|hp|atm|torr|mmhg|celsius|fahrenheit|percent|counts|revs?|a\.u\.|µε"
    r"|(?:micro|milli|centi|kilo)?(?:sec|second|minute|hour|met(?:er|re)|gram|volt|amp|ampere"
    r"|newton|watt|pascal|kelvin|radian|unit)s?)"
)
_FACTOR = rf"(?:{_SYMBOL}|{_WORD})(?:\^?-?\d|[²³])?"
UNIT = re.compile(
    rf"[(\[].*|.*[/°%].*|.* per .*|[-1hC]?|{_SYMBOL}|{_WORD}|(?:m|[cm]m|in|ft)(?:\^?\d|[²³])"
    rf"|{_FACTOR}(?:[ *·.-]{_FACTOR}){{1,3}}"
)
TIME_UNIT = re.compile(r"[mµμun]?s|(?i:(?:milli|micro|nano)?sec(?:ond)?s?|min(?:utes)?|h|hours)")


def is_time_name(name: object) -> bool:
    """Whether a column of this name is the time, if it rises."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", str(name))
    return bool(TIME_NAME.fullmatch(str(name)) or _TIME_WORD.search(words))


def is_run_name(name: object, *, plainly: bool = False) -> bool:
    """Whether a column of this name may mark runs, or ``plainly`` does."""
    return bool((_RUN_NAME if plainly else _GROUP_NAME).fullmatch(str(name).strip()))


def unit_in(name: str) -> str:
    """The unit in a name such as "Time (ms)" or "time_us"."""
    if match := re.fullmatch(r".+?[(\[]([^(\[]*)[)\]]", name[:200]):
        return match[1].strip()
    *stem, last = re.split(r"[ _/]+", name)
    return last if stem and TIME_UNIT.fullmatch(last) else ""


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
