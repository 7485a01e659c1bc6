"""How a table says that it has no value."""

import numpy as np

PADDING = " \t\r\n\u00a0\u200b\ufeff\x1a"
# Those of BIDS, R, SAS, NONMEM, SQL and spreadsheets, and what people type.
_WORDS = frozenset(("", ".", "-", "--", "?", "n/a", "n.a.", "na", "#n/a", "<na>", "nan", "none", "null", "missing"))


def is_gap(value: object) -> bool:
    """Whether it is None, masked, or unequal to itself as NaN is."""
    if value is None or value is np.ma.masked:
        return True
    if getattr(value, "ndim", 0):
        return False
    try:
        return bool(value != value)
    except TypeError:  # pandas.NA has no truth value
        return True


def says_gap(value: object) -> bool:
    """Text counts too, if it is blank or a word such as "n/a"."""
    return value.strip(PADDING).casefold() in _WORDS if isinstance(value, str) else is_gap(value)
