"""What all plots share: their style, their text, and saving and showing them as scanpy does."""

from __future__ import annotations

import re
from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import lru_cache, wraps
from math import isnan
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
from matplotlib import pyplot as plt
from matplotlib import rc_context, rcParams, rcParamsDefault
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont
from matplotlib.textpath import text_to_path
from matplotlib.ticker import MaxNLocator
from scanpy import logging as logg
from scanpy import settings

Drawn = TypeVar("Drawn", Axes, dict[str, Axes])
Plot = TypeVar("Plot", bound=Callable[..., Any])

# Type 42 is TrueType, which drawing programs can edit. SVG keeps the characters themselves.
_EDITABLE_TEXT: Any = {"pdf.fonttype": 42, "ps.fonttype": 42, "svg.fonttype": "none"}

# The beginnings of matplotlib's settings. Colours and layouts are made for the defaults of these.
_FIXED_IN_ANY_AXES = ("image.origin", "text.usetex")
_FIXED_IN_OWN_FIGURE = (
    *("axes.", "grid.", "legend.", "lines.", "patch.", "text.", "xtick.", "ytick.", "image.origin"),
    *("figure.autolayout", "figure.constrained_layout", "figure.facecolor", "savefig.facecolor"),
)
_ALWAYS_THE_USERS = ("axes.unicode_minus",)  # their font may lack the sign


@contextmanager
def _default_settings(fixed: tuple[str, ...]) -> Iterator[None]:
    """Not `rc_context`, which would also undo what a notebook sets up at its first figure."""
    users: Any = {name: rcParams[name] for name in rcParams if name.startswith(fixed)}
    rcParams.update({x: rcParamsDefault[x] for x in users if x not in _ALWAYS_THE_USERS})
    try:
        yield
    finally:
        rcParams.update(users)


def in_own_style(plot: Plot) -> Plot:
    """Draw dark on white under any style, with the user's fonts, sizes and colour map."""

    @wraps(plot)
    def call(*args: Any, **options: Any) -> Any:
        fixed = _FIXED_IN_OWN_FIGURE if options.get("ax") is None else _FIXED_IN_ANY_AXES
        with _default_settings(fixed):
            return plot(*args, **options)

    return cast("Plot", call)


class _EditableFigure(Figure):
    """A figure that saves text as text, without a change to the user's settings."""

    def savefig(self, fname: Any, **options: Any) -> None:
        # A PdfPages embeds its fonts when it is closed, by the settings of that moment.
        overrides = {} if isinstance(fname, PdfPages) else _EDITABLE_TEXT
        with rc_context(overrides), _default_settings(_FIXED_IN_OWN_FIGURE):
            super().savefig(fname, **options)


def check_figsize(figsize: tuple[float, float] | None) -> tuple[float, float] | None:
    """Return the user's `figsize` as two floats."""
    if figsize is None:
        return None
    with suppress(TypeError, ValueError):
        width, height = map(float, figsize)
        if all(0 < inches < float("inf") for inches in (width, height)):
            return width, height
    msg = f"`figsize` must be a width and a height in inches, not {figsize!r}."
    raise ValueError(msg)


def new_figure(figsize: tuple[float, float], layout: str = "constrained") -> Figure:
    return plt.figure(figsize=figsize, layout=layout, FigureClass=_EditableFigure)


def size_in_inches(ax: Axes, *, whole_figure: bool = False) -> np.ndarray:
    """The width and height of the axes, or of their figure."""
    box = ax.figure.bbox if whole_figure else ax.bbox
    return np.divide(box.size, ax.figure.dpi)


def lay_out_now(ax: Axes) -> None:
    """Give the axes their final size, which they would otherwise get only when they are drawn."""
    figure = ax.figure.figure  # that of a SubFigure is the whole one
    engine = figure.get_layout_engine()
    if engine is not None:
        engine.execute(figure)


def save_and_show(
    drawn: Drawn, plot_name: str, show: bool | None, *, in_users_axes: bool = False
) -> Drawn | None:
    """End a plot as scanpy does, and return the axes unless the figure is shown.

    A figure that the user is still composing is not saved, and is shown only on request.
    """
    if settings.autosave and not in_users_axes:
        filename = f"{plot_name}{settings.plot_suffix}.{settings.file_format_figs}"
        path = Path(settings.figdir, filename)
        path.parent.mkdir(parents=True, exist_ok=True)
        logg.warning(f"saving figure to file {path}")
        plt.savefig(path, bbox_inches="tight")
    if show is None:
        show = settings.autoshow and not in_users_axes
    if show:
        plt.show()
        return None
    return drawn


# --- The colours of the plots, and the look of their axes ---

# Names come from the user's data, where a `$` or a `_` is no mathematics.
AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}
SLANTED: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}

DIVERGING_CMAP = "RdBu_r"
INK = "#333333"
FAINT_INK = "#666666"
LIGHT_GREY = "#bbbbbb"


def bare(ax: Axes, *, frame: bool = False) -> Axes:
    """Remove the ticks and the grid, and leave a thin frame or none."""
    ax.set(xticks=[], yticks=[])
    ax.grid(visible=False)  # scanpy's style turns it on
    for spine in ax.spines.values():
        spine.set(visible=frame, linewidth=0.5, color=INK)
    return ax


def set_labels(
    axis: Axis,
    positions: Sequence[float] | np.ndarray,
    labels: Sequence[str],
    fontsize: float,
    **style: Any,
) -> None:
    """Write names along an axis, without tick marks."""
    texts = [str(label) for label in labels]
    axis.set_ticks(positions, texts, fontsize=fontsize, **AS_TYPED, **style)
    axis.set_tick_params(length=0, pad=2)


def set_number_ticks(axis: Axis, fontsize: float) -> None:
    """Mark a few round numbers along an axis."""
    axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    axis.set_tick_params(labelsize=fontsize, length=2, width=0.5)


def style_colorbar(ax: Axes, fontsize: float) -> None:
    ax.tick_params(labelsize=fontsize, length=1.5, pad=1, width=0.4)
    ax.spines["outline"].set_linewidth(0.4)


SMALLEST_PVALUE = 1e-300  # near the smallest float


def format_pvalue(pvalue: float, name: str = "") -> str:
    """As "0.012" or "4e−99"; or with a `name`, as "p = 0.012"."""
    if isnan(pvalue):
        return "not tested"
    if pvalue < SMALLEST_PVALUE:
        return f"{name} <\u00a01e−300".lstrip()
    digits = 2 if pvalue >= 1e-9 else 1  # the exponent then says enough
    number = f"{pvalue:.{digits}g}".replace("e-0", "e-").replace("-", "−")
    return f"{name} = {number}" if name else number


def format_correlation(correlation: float) -> str:
    rounded = round(correlation, 2) + 0  # adding 0 turns -0.0 into 0.0
    return "" if isnan(rounded) else f"{rounded:.2f}".replace("-", "−")


# --- Measuring text, and making it fit: by a smaller font, by shortening, or by wrapping ---

POINTS_PER_INCH = 72
SMALLEST_FONT = 5.0  # below it, text counts as unreadable
LINE_SPACING = 1.3  # of the font size
TITLE_SCALE = 1.2  # of the font size

_PAGE_WIDTH = 8  # inches; a figure up to this wide is taken to be for print
_N_MEASURED = 20  # measuring is slow, so only the lines with the most characters are measured
_N_REMEMBERED = 4096  # widths of lines; a layout asks for the same ones many times
_WIDTH_MARGIN = 1.05
_MOST_KEPT = 200  # characters of a shortened text

# A cluster's label, its name or members, and a count or a note: "2.1: CD3D, CD3E, … (40)".
_CLUSTER_CAPTION = re.compile(
    r"([\d.]+: )?(.*?)((?: \((?:[\d,]+|[a-z]|"
    r"(?:follows|ribosomal|mitochondrial|haemoglobin|controls|one gene)[a-z, ]*)\))*)",
    re.DOTALL,
)
_GO_ACCESSION = re.compile(r" \(GO:\d+\)$")


def base_font(width: float = np.inf) -> float:
    """Three quarters of scanpy's font size, or less in a narrow figure of this `width`."""
    fontsize = 0.75 * rcParams["font.size"]
    if width <= _PAGE_WIDTH:
        # 6 points for one column of a page (3.5 inches), and 8 for two.
        for_print = max(6.0, 4 + 4 * width / 7)
        fontsize = min(fontsize, for_print)
    return max(SMALLEST_FONT, fontsize)


def fitting_font(n_labels: int, inches: float, largest: float) -> float | None:
    """The size at which so many lines fit side by side, or None if they could not be read."""
    fontsize = min(largest, 0.9 * POINTS_PER_INCH * inches / n_labels)
    return fontsize if fontsize >= SMALLEST_FONT else None


def line_inches(fontsize: float) -> float:
    """The height of a line of text."""
    return LINE_SPACING * fontsize / POINTS_PER_INCH


def text_inches(texts: Iterable[str], fontsize: float) -> float:
    """The width of the widest text. It is measured without a figure."""
    font = FontProperties(size=fontsize)
    lines = [line for text in texts for line in text.splitlines()]
    font_file = findfont(font)
    longest = sorted(lines, key=len)[-_N_MEASURED:]
    widest = max((_line_points(line, font, font_file) for line in longest), default=0.0)
    return _WIDTH_MARGIN * widest / POINTS_PER_INCH


@lru_cache(maxsize=_N_REMEMBERED)
def _line_points(line: str, font: FontProperties, _font_file: str) -> float:
    """The width of a line. The file is part of the key, since settings can change a family's."""
    width, _, _ = text_to_path.get_text_width_height_descent(line, font, ismath=False)
    return width


def wrapped(text: str, fontsize: float, inches: float) -> str:
    """Break a text between words, into lines of at most this width."""
    lines = [""]
    for word in text.split(" "):
        longer = f"{lines[-1]} {word}".lstrip()
        if lines[-1] and text_inches([longer], fontsize) > inches:
            lines.append(word)
        else:
            lines[-1] = longer
    return "\n".join(lines)


def shortened(texts: Iterable[object], fontsize: float, inches: float) -> list[str]:
    """Cut each text to this width. Those that would then look alike lose their middle instead."""
    originals = [str(text) for text in texts]
    without_end = {text: _shorten(text, fontsize, inches, end_share=0) for text in originals}
    n_alike = Counter(without_end.values())
    alike = [text for text in originals if n_alike[without_end[text]] > 1]
    labels = without_end | {text: _shorten(text, fontsize, inches, end_share=0.5) for text in alike}
    return [labels[text] for text in originals]


def split_caption(text: str) -> tuple[str, ...]:
    """A cluster's label, its name or members, and the count or note in brackets at the end."""
    match = _CLUSTER_CAPTION.fullmatch(text)
    assert match is not None  # its middle group matches anything
    return match.groups(default="")


def _shorten(text: str, fontsize: float, inches: float, *, end_share: float) -> str:
    """The longest form of a text that fits, or else its shortest."""

    def fits(form: str) -> bool:
        return text_inches([form], fontsize) <= inches

    # Few letters are wider than the font size, so a short text needs no measuring.
    if len(text) * fontsize / POINTS_PER_INCH <= inches or fits(text):
        return text
    forms = [text, *_shorter_forms(text, end_share)]
    first_fitting = bisect_left(forms, True, lo=1, hi=len(forms) - 1, key=fits)
    return forms[first_fitting]


def _shorter_forms(text: str, end_share: float) -> Iterator[str]:
    """Yield ever shorter forms of a text. All keep a cluster's label and the note at the end.

    Of the characters that are kept between those two, `end_share` come from the end.
    """
    label, body, note = split_caption(text)
    body = _GO_ACCESSION.sub("", body).removesuffix(", …")
    yield label + body + note

    lists_members = text.endswith(f", …{note}")
    if lists_members:
        body = body.partition(", ")[0]
        yield label + body + note

    for n_kept in range(min(len(body) - 2, _MOST_KEPT), 2, -1):
        n_from_end = int(end_share * n_kept)
        beginning = body[: n_kept - n_from_end].rstrip()
        end = body[len(body) - n_from_end :]
        yield f"{label}{beginning}…{end}{note}"

    if label:
        yield label.removesuffix(": ") + note


# --- The parameter texts that several plots share, for `with_shared_docs` ---

DOC_STORED_RESULT = """
adata
    Data with a result of :func:`~svhc_sc.tl.svhc`, :func:`~svhc_sc.tl.modules` or
    :func:`~svhc_sc.tl.populations`. It may have been subset or reordered since.
key
    The result's ``key_added``.
    By default the tool's own, or the only one that fits.
"""

DOC_CLUSTER = """
cluster
    The label or name of one cluster to zoom in on.
"""

DOC_GENE_SYMBOLS = """
gene_symbols
    A column of ``.var`` with the names to show. By default one that is headed like symbols.
"""

DOC_AXES = """
title
    The axes' title.
figsize
    Width and height in inches, if no ``ax`` is given. By default the figure grows with what it
    shows.
ax
    Axes to draw into. The figure is then shown only if ``show=True``.
"""

DOC_SHOW = """
show
    Whether to show the figure. By default ``scanpy.settings.autoshow``.
"""
