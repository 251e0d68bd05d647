"""Numbers for people: with the digits that their errors support, and no more."""

import math

DIGITS = 4
"""Of a number that has no error to go by."""
MOST_DIGITS = 8
"""Exact data give errors of 1e-12, and nobody reads that many digits."""
PLAIN = 1e-4, 1e9
"""Numbers between these are shorter, or easier to read, without an exponent."""


def significant(value: float, digits: int = DIGITS) -> str:
    """Zeros that count are kept. NaN is empty."""
    if not math.isfinite(value) or not value:
        return "" if math.isnan(value) else f"{value:g}"
    scientific = f"{value:.{digits - 1}e}"
    if not PLAIN[0] <= abs(value) < PLAIN[1]:
        return scientific
    decimals = digits - 1 - int(scientific.partition("e")[2])
    return f"{float(scientific):,.{max(decimals, 0)}f}"


def amount(value: float) -> str:
    """A count, with all its digits if it is whole. Infinitely many walks are exact data."""
    if value == math.inf:
        return "exact"
    return f"{value:,.0f}" if float(value).is_integer() and abs(value) < 2**53 else significant(value)


def rounded(value: float, error: float) -> str:
    """To the error's first digit, or to its second if the first is 1 or 2."""
    value = float(value)
    if not (0 < error < math.inf and 0 < abs(value) < math.inf):
        return significant(value, 1 if error == math.inf else DIGITS)
    place = math.floor(math.log10(error / 3))
    value = round(value, -place) if abs(value) >= 10.0**place else value  # which may carry into a new digit
    digits = math.floor(math.log10(abs(value))) - place + 1
    return significant(value, min(max(digits, 1), MOST_DIGITS))


def rough_percent(share: float) -> str:
    """With two digits, as for a relative error, whose third is chance."""
    return "" if math.isnan(share) else f"{significant(100 * share, 2)}%"


def percent(share: float, error: float = math.nan) -> str:
    """``rounded``, for a share and its error."""
    text = rounded(100 * share, 100 * error)
    return text and f"{text}%"


def counted(count: float, noun: str, plural: str = "") -> str:
    """Such as "1 walk" and "1,200 walks"."""
    return f"{count:,.0f} {noun if count == 1 else plural or noun + 's'}"
