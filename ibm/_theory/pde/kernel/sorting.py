"""Tables whose rows are kept in the order of their first cells."""

from ibm._jit.language import Fixed, Floats, scratch
from ibm._theory.pde.kernel.state import copy

_MOST_SORTED = 8  # cells of a row


def sort_rows(table: Floats, count: int, width: Fixed, moved: Fixed) -> None:
    """By their first cells (Shell's method). Only so many cells of each are `moved`."""
    moving = scratch(_MOST_SORTED)
    gap = count
    while gap > 1:
        gap = (gap * 5 - 1) // 11 if gap >= 5 else 1
        for index in range(gap, count):
            copy(moving, table[index * width :], moved)
            place = index
            while place >= gap and table[(place - gap) * width] > moving[0]:
                copy(table[place * width :], table[(place - gap) * width :], moved)
                place -= gap
            copy(table[place * width :], moving, moved)


def rows_below(table: Floats, count: int, width: int, level: float) -> int:
    """How many sorted rows start below the level."""
    low = 0
    while low < count:
        if table[(low + count) // 2 * width] < level:
            low = (low + count) // 2 + 1
        else:
            count = (low + count) // 2
    return low
