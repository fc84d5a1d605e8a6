"""The ways in which numbers are read, the likeliest first. Beyond English, only whole ones."""

import re
from collections.abc import Callable, Iterable
from itertools import product

CURRENCIES = {
    "$": ("dollar", "dollars", "cent", "cents"),
    "€": ("euro", "euros", "cent", "cents"),
    "£": ("pound", "pounds", "penny", "pence"),
    "¥": ("yen", "yen", "sen", "sen"),
    "₹": ("rupee", "rupees", "paisa", "paise"),
}
_SCALES = {"k": "thousand", "m": "million", "b": "billion", "bn": "billion"}
_FRACTIONS = {2: ("half", "halves"), 4: ("quarter", "quarters")}
_MONTHS = "january february march april may june july august september october november december"
MONTHS = _MONTHS.split()
# num2words has more languages, but misspells some of their numbers or runs their words together.
_OTHER_LANGUAGES = "ar ca cs de eo es fa fi fr he hu id it lt lv nl pl pt ro ru sk sl uk vi"
OTHER_LANGUAGES = _OTHER_LANGUAGES.split()
_YEARS_IN_HUNDREDS = ("de", "nl")
_MOST_DIGITS = 15  # a longer number is a code
_INTEGER = r"\d{1,3}(?:,\d{3})+|\d+"
_AMOUNT = rf"(?:{_INTEGER})(?:\.\d+)?|\.\d+"
_CURRENCY = f"[{''.join(CURRENCIES)}]"


def number_readings(text: str) -> list[str]:
    """The readings of a number, an ordinal, a year, a time, a date or a sum of money, in lower case
    and without punctuation around it. Anything else has none."""
    for pattern, read in _FORMS:
        if (match := pattern.fullmatch(text)) and (readings := read(*match.groups())):
            return list(dict.fromkeys(readings))
    return []


def other_readings(text: str, language: str) -> list[str]:
    """The readings of a whole number, such as 25 or 1.000, in one of the `OTHER_LANGUAGES`."""
    if not re.fullmatch(r"0|[1-9][0-9]{0,8}|[1-9][0-9]{0,2}(\.[0-9]{3}){1,2}", text):
        return []
    from num2words import num2words

    is_year = language in _YEARS_IN_HUNDREDS and re.fullmatch(r"1[1-9]\d\d", text)
    forms = ("year", "cardinal") if is_year else ("cardinal",)
    return [num2words(int(text.replace(".", "")), lang=language, to=form) for form in forms]


def _in_words(number: int, form: str = "cardinal") -> str:
    from num2words import num2words  # it loads all its languages, and most texts need none

    return " ".join(re.findall("[a-z]+", num2words(number, to=form)))


def _joined(*parts: Iterable[str]) -> list[str]:
    return [" ".join(filter(None, choice)) for choice in product(*parts)]


def _cardinal(number: int, form: str = "cardinal") -> list[str]:
    british = _in_words(number, form)
    readings = [british.replace(" and ", " "), british]
    if re.match("one (hundred|thousand|million)", british):
        readings.append(f"a{british.removeprefix('one')}")
    return readings


def _digit_by_digit(digits: str) -> list[str]:
    spoken = " ".join(_in_words(int(digit)) for digit in digits)
    return [spoken, spoken.replace("zero", "oh")]


def _in_pairs(number: int) -> str:
    """As years and house numbers are read: "nineteen oh five", "one twenty"."""
    hundreds, rest = divmod(number, 100)
    ending = "hundred" if rest == 0 else f"oh {_in_words(rest)}" if rest < 10 else _in_words(rest)
    return f"{_in_words(hundreds)} {ending}"


def _integer(written: str) -> list[str]:
    digits = written.replace(",", "")
    if len(digits) > _MOST_DIGITS or (len(digits) > 1 and int(digits[0]) == 0):
        return _digit_by_digit(digits)
    number = int(digits)
    whole = _cardinal(number)
    if digits != written:
        is_hundreds = number < 10_000 and number % 100 == 0 and number % 1000
        return [*whole, _in_pairs(number)] if is_hundreds else whole
    pairs = [_in_pairs(number)] if 100 < number < 10_000 and number % 1000 else []
    if 1100 <= number < 2000 or 2010 <= number < 2100:
        return [*pairs, *whole, *_digit_by_digit(digits)]
    if len(digits) > 6 and number % 1000:  # a telephone or account number
        return [*_digit_by_digit(digits), *whole]
    return [*whole, *pairs, *_digit_by_digit(digits)]


def _amount(written: str) -> list[str]:
    """A quantity, and so never a year or a code."""
    whole, point, decimals = written.replace(",", "").partition(".")
    if len(whole) > _MOST_DIGITS:
        before = _digit_by_digit(whole)
    else:
        before = _cardinal(int(whole)) if whole else [""]
    if not point:
        return before
    return _joined([*before, ""] if whole == "0" else before, ["point"], _digit_by_digit(decimals))


def _ordinal(written: str) -> list[str]:
    digits = written.replace(",", "")
    return _cardinal(int(digits), "ordinal") if len(digits) <= _MOST_DIGITS else []


def _decade(digits: str) -> list[str]:
    spoken = _integer(digits)[0]
    return [f"{spoken[:-1]}ies" if spoken.endswith("y") else f"{spoken}s"]


def _money(currency: str, amount: str, scale: str | None = None) -> list[str]:
    unit, units, cent, cents = CURRENCIES[currency]
    if scale:
        return _joined(_amount(amount), [_SCALES[scale]], [units, ""])
    whole, _, decimals = amount.partition(".")
    if decimals and len(decimals) != 2:
        return _joined(_amount(amount), [units])
    large = _joined(_amount(whole or "0"), [unit if whole == "1" else units, ""])
    if not decimals or int(decimals) == 0:
        return large
    small = _in_words(int(decimals))
    in_cents = f"{small} {cent if int(decimals) == 1 else cents}"
    if not whole.strip("0"):
        return [in_cents]
    return [f"{large[0]} and {in_cents}", f"{large[0]} {in_cents}", *_joined(large, [small])]


def _time(hours: str, minutes: str | None, half: str | None) -> list[str]:
    hour, minute = int(hours), int(minutes or 0)
    if hour > 24 or not (minutes or half):
        return []
    ending = [f"{half} m"] if half else [""]
    said = list(dict.fromkeys([_in_words(hour), _in_words(hour % 12 or 12)]))
    if minute == 0:
        after = (
            ["", "o'clock"] if half else ["hundred", "o'clock"] if hour > 12 else ["o'clock", ""]
        )
        return _joined(said, after, ending)
    past = f"oh {_in_words(minute)}" if minute < 10 else _in_words(minute)
    readings = _joined(said, [past], ending)
    if minute in (15, 30):
        readings += _joined(["half past" if minute == 30 else "quarter past"], said[-1:], ending)
    return readings


def _date(year: str, month: str, day: str) -> list[str]:
    if not (1 <= int(month) <= 12 and 1 <= int(day) <= 31):
        return []
    name, nth = MONTHS[int(month) - 1], _in_words(int(day), "ordinal")
    return _joined([f"{name} {nth}", f"the {nth} of {name}"], _integer(year)[:1])


def _date_with_year_last(first: str, second: str, year: str) -> list[str]:
    return _date(year, first, second) + _date(year, second, first)


def _fraction(above: str, below: str) -> list[str]:
    count, parts = int(above), int(below)
    if not 0 < count < parts:
        return []
    nth = _in_words(parts, "ordinal")
    one, many = _FRACTIONS.get(parts, (nth, f"{nth}s"))
    readings = [f"one {one}", f"a {one}", f"and a {one}"] if count == 1 else []
    return [*(readings or [f"{_in_words(count)} {many}"]), f"{_in_words(count)} {_in_words(parts)}"]


def _range(first: str, last: str) -> list[str]:
    if (len(first), len(last)) == (3, 4):  # a telephone number
        return _digit_by_digit(first + last)
    return _joined(_integer(first)[:1], ["to", ""], _integer(last)[:1])


def _version(written: str) -> list[str]:
    parts = [_integer(part)[0] for part in written.split(".")]
    return [between.join(parts) for between in (" point ", " dot ", " ")]


_READERS: dict[str, Callable[..., list[str]]] = {
    rf"({_INTEGER})": _integer,
    rf"({_AMOUNT})": _amount,
    rf"[-−]({_AMOUNT})": lambda amount: _joined(["minus", "negative"], _amount(amount)),
    rf"({_AMOUNT})%": lambda amount: _joined(_amount(amount), ["percent", "per cent"]),
    rf"({_INTEGER})(?:st|nd|rd|th)": _ordinal,
    r"(\d0|\d\d\d0)'?s": _decade,
    rf"({_CURRENCY})({_AMOUNT})(k|m|bn?)?": _money,
    rf"({_AMOUNT})({_CURRENCY})": lambda amount, currency: _money(currency, amount),
    r"(\d\d?)(?::([0-5]\d))?(?:([ap])\.?m)?": _time,
    r"(\d{4})-(\d\d)-(\d\d)": _date,
    r"(\d\d?)[/.](\d\d?)[/.](\d{4})": _date_with_year_last,
    r"(\d\d?)[/⁄](\d\d?)": _fraction,
    r"(\d{1,4})-(\d{1,4})": _range,
    r"(\d{3})[-.](\d{3})[-.](\d{4})": lambda *groups: _digit_by_digit("".join(groups)),
    r"(\d+(?:\.\d+){2,})": _version,
}
_FORMS = [(re.compile(pattern), read) for pattern, read in _READERS.items()]
