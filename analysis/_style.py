"""The look of every figure. Figures are made without pyplot, so they need no screen and change no global setting."""

import io
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal

import matplotlib as mpl
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import LinearSegmentedColormap, to_rgb
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from matplotlib.ticker import LogFormatter, LogFormatterSciNotation
from numpy.typing import ArrayLike
from PIL import Image

from ibm._errors import shorten
from ibm._scenario.parts import Trait

# The colours and sizes are seaborn's: its palettes "colorblind" and "vlag", its style "ticks" and its context "paper".
# They are written out, as importing seaborn takes longer than a check's simulation. A test holds them to it.
_COLOURS = ("0173b2", "de8f05", "029e73", "d55e00", "cc78bc", "ca9161", "fbafe4", "949494", "ece133", "56b4e9")
PALETTE: list[Any] = [to_rgb(f"#{code}") for code in _COLOURS]
DIVERGING = LinearSegmentedColormap.from_list(
    "diverging", ["#2369bd", "#678bbe", "#9baecb", "#cfd4e0", "#faf5f4", "#e7c8c6", "#d39794", "#bf6765", "#a9373b"]
)
SIMULATED = PALETTE[0]
PREDICTED = PALETTE[3]
SECOND_ROUTE = PALETTE[2]
WIDTH_INCHES = 10.0
_DOTS_PER_INCH = 110
SEABORN_SETTINGS = {
    **dict.fromkeys(("axes.labelcolor", "axes.edgecolor", "xtick.color", "ytick.color", "text.color"), ".15"),
    **dict.fromkeys(("font.size", "axes.labelsize", "axes.titlesize", "legend.title_fontsize"), 10.08),
    **dict.fromkeys(("xtick.labelsize", "ytick.labelsize", "legend.fontsize"), 9.24),
    **dict.fromkeys(("axes.linewidth", "xtick.major.width", "ytick.major.width"), 1.0),
    **dict.fromkeys(("patch.linewidth", "xtick.minor.width", "ytick.minor.width"), 0.8),
    **dict.fromkeys(("lines.markersize", "xtick.major.size", "ytick.major.size"), 4.8),
    **dict.fromkeys(("xtick.minor.size", "ytick.minor.size"), 3.2),
    **dict.fromkeys(("figure.facecolor", "axes.facecolor"), "white"),
    "font.family": ["sans-serif"],
    "font.sans-serif": ["Arial", "DejaVu Sans", "Liberation Sans", "Bitstream Vera Sans", "sans-serif"],
    "axes.axisbelow": True,
    "axes.grid": False,
    "grid.color": ".8",
    "lines.linewidth": 1.2,
    "lines.solid_capstyle": "round",
    "patch.edgecolor": "w",
    "patch.force_edgecolor": True,
}
_SETTINGS = {
    "text.parse_math": False,  # a user's dollar sign is a dollar sign
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": cycler(color=PALETTE),
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 6),
    "legend.frameon": False,
}


class _ShownFigure(Figure):
    """A figure that a notebook shows even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        dpi = self.dpi
        try:
            return as_png(self)
        finally:
            self.set_dpi(dpi)


class _PlainLogFormatter(LogFormatter):
    """The usual labels of a logarithmic axis are mathematical text, which the house style shows as it is written."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:,g}" if super().__call__(x, pos) else ""


def _label_logarithms(figure: Figure) -> None:
    for axis in (axis for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)):
        if isinstance(axis.get_major_formatter(), LogFormatterSciNotation):
            axis.set_major_formatter(_PlainLogFormatter())
        if isinstance(axis.get_minor_formatter(), LogFormatterSciNotation):
            axis.set_minor_formatter(_PlainLogFormatter())


@contextmanager
def house_style() -> Iterator[None]:
    """Use as `@house_style()` on a function that draws."""
    style: Any = SEABORN_SETTINGS | _SETTINGS
    with mpl.rc_context(style), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


@house_style()
def as_picture(figure: Figure) -> Image.Image:
    """Draw the figure once; `savefig` would do so twice. It keeps this resolution, so its parts can be located."""
    figure.set_dpi(_DOTS_PER_INCH)
    _label_logarithms(figure)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")


def as_png(drawn: Figure | Image.Image) -> bytes:
    buffer = io.BytesIO()
    (as_picture(drawn) if isinstance(drawn, Figure) else drawn).save(buffer, format="png", compress_level=3)
    return buffer.getvalue()


def panels(count: int, across: int = 3, height: float = 2.4) -> tuple[Figure, list[Axes]]:
    """A figure as wide as a page, with `count` panels in rows, each `height` inches high."""
    across = min(across, max(count, 1))
    down = math.ceil(max(count, 1) / across)
    figure = _ShownFigure(figsize=(WIDTH_INCHES, height * down + 0.4), layout="constrained")
    return figure, [figure.add_subplot(down, across, index + 1) for index in range(count)]


def draw_band(axes: Axes, x: ArrayLike, low: ArrayLike, high: ArrayLike, alpha: float = 0.2, **look: Any) -> None:
    """A pale band. At a single x, where it would have no width, it is a bar."""
    if np.size(x) == 1:
        axes.vlines(x, low, high, alpha=alpha, linewidth=14, **look)
        axes.set_xticks(np.ravel(x))
    else:
        axes.fill_between(x, low, high, alpha=alpha, linewidth=0, **look)


def legend_above(figure: Figure, across: int = 5) -> None:
    """One legend for all panels, with each label once."""
    entries: dict[str, Artist] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
        if legend := axes.get_legend():
            legend.remove()
    if entries:
        figure.legend(entries.values(), entries, loc="outside upper center", ncols=min(len(entries), across))


def trait_scale(trait: Trait) -> Literal["log", "linear"]:
    """The scale of an axis on which the trait's classes look equal."""
    return "log" if trait.is_log else "linear"


def trait_label(trait: Trait) -> str:
    return shorten(f"{trait.name} ({trait.unit})" if trait.unit else trait.name, 40)
