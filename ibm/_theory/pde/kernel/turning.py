"""Where a level turns back, as three values of it show."""

from ibm._jit.language import Floats

_DOUBT = 0.1  # of the second difference


def vertex(levels: Floats, apart: int) -> float:
    """Of the parabola through three values so far apart in the array, as a share of their span; or 0."""
    bend = levels[0] - 2 * levels[apart] + levels[2 * apart]
    return 0.5 + (levels[0] - levels[2 * apart]) / (4 * bend) if abs(bend) > 0 else 0.0


def is_close(levels: Floats, apart: int) -> bool:
    """Whether that parabola's peak is nearer to 0 than it can be trusted."""
    bend = levels[0] - 2 * levels[apart] + levels[2 * apart]
    rise = levels[2 * apart] - levels[0]
    return abs(8 * bend * levels[apart] - rise * rise) < 8 * _DOUBT * bend * bend
