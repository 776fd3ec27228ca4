"""Making and writing a Matplotlib figure, in which no text is read as mathematics."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from kapi_sym.errors import import_extra
from kapi_sym.files import PathLike, replacing

STILL_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
_UNLABELLED = re.compile(r"_child\d+|_container\d+|_nolegend_")  # what Matplotlib calls an artist with no label


@contextmanager
def new_figure(title: str, path: PathLike | None) -> Iterator[Any]:
    """Only a figure that has no path, and so is to be shown, goes through pyplot, which may want a display."""
    plain = {"text.parse_math": False, "axes.formatter.use_mathtext": False}
    with import_extra("matplotlib", "plot").rc_context(plain), np.errstate(all="ignore"):
        module, maker = ("pyplot", "figure") if path is None else ("figure", "Figure")
        figure = getattr(import_extra(f"matplotlib.{module}", "plot"), maker)(layout="constrained")
        figure.suptitle(_printable(title))
        yield figure


def save_figure(figure: Any, path: PathLike | None) -> None:
    for text in figure.findobj(import_extra("matplotlib.text", "plot").Text):
        text.set_text(_printable(text.get_text()))
    if path is not None:
        with replacing(path) as scratch:
            figure.savefig(scratch, format=Path(path).suffix[1:].lower(), dpi=120)


def _printable(text: str) -> str:
    """No font has a glyph for a control character, and XML, and so SVG, cannot hold most of them."""
    return "".join(character if character.isprintable() or character == "\n" else " " for character in text)


def add_legend(panel: Any, **options: Any) -> None:
    """One entry for each label. Matplotlib's own legend leaves out a name that begins with an underscore."""
    artists = {artist.get_label(): artist for artist in [*panel.lines, *panel.containers]}
    labels = [label for label in artists if label and not _UNLABELLED.fullmatch(label)]
    if labels:
        legend = panel.legend([artists[label] for label in labels], ["label"] * len(labels), **options)
        for text, label in zip(legend.get_texts(), labels, strict=True):
            text.set_text(label)


def plain_decades(axis: Any) -> None:
    """Logarithmic ticks as plain text."""
    axis.set_major_formatter(lambda value, _: f"{value:g}")
    axis.set_minor_formatter(lambda value, _: "")
