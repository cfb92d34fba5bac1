"""From the characters of a column's cells, as `[place, line]`, to numbers."""

import numpy as np
from numpy.typing import NDArray

_EXACT_DIGITS = 15
"""So many digits fit a float, and one division by a power of ten then rounds as `float` does."""
_POWERS = np.array([float(10**n) for n in range(256)])
_SPACE, _POINT, _ZERO = b" .0"


def whole_numbers(digits: NDArray[np.uint8], bases: NDArray[np.uint8]) -> NDArray[np.float64]:
    """Of digits as `[place, line]`, in bases up to 10. Neighbours are first joined in small
    integers, of which the processor takes many at a time."""
    parts: list[tuple[np.ndarray, np.ndarray]] = list(zip(digits, bases, strict=True))
    for kind in (np.uint8, np.uint16, np.uint32):
        parts = [
            (np.multiply(high, base, dtype=kind) + low, np.multiply(above, base, dtype=kind))
            for (high, above), (low, base) in zip(parts[::2], parts[1::2], strict=False)
        ] + parts[len(parts) // 2 * 2 :]
    values = parts[0][0].astype(np.float64)
    for low, base in parts[1:]:
        values *= base
        values += low
    return values


def plain_decimals(
    chars: NDArray[np.uint8], is_negative: NDArray[np.bool_], mark: int
) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    digits = chars - np.uint8(_ZERO)
    is_digit, is_mark = digits < 10, chars == mark
    count, marks, length = (
        each.view(np.uint8).sum(axis=0, dtype=np.uint8) for each in (is_digit, is_mark, chars != 0)
    )
    is_plain = (count + marks + is_negative == length) & (marks <= 1) & (count > 0)
    digits *= is_digit
    values = whole_numbers(digits, np.uint8(10) - np.uint8(9) * is_mark)
    behind = np.arange(len(chars) - 1, -1, -1, dtype=np.uint8)[:, None]
    decimals = (is_mark * behind).max(axis=0)
    values /= _POWERS.take(decimals if np.ptp(decimals) else decimals[0])
    if is_negative.any():
        values *= np.int8(1) - np.int8(2) * is_negative
    if (is_long := is_plain & (count > _EXACT_DIGITS)).any():
        long = np.maximum(chars[:, is_long], _SPACE)
        long[long == mark] = _POINT
        values[is_long] = long.T.copy().view(f"S{len(chars)}").ravel().astype(np.float64)
    return values, is_plain
