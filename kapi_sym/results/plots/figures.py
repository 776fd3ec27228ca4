"""This module creates and saves Matplotlib figures in which all text is shown literally.

Titles and names come from the user. Matplotlib would read a dollar sign in them as the start of a formula, and would
drop a name that begins with an underscore from a legend. The helpers here prevent both.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from kapi_sym.errors import import_extra
from kapi_sym.files import PathLike, replacing_atomically

STILL_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
_DOTS_PER_INCH = 120
# These Matplotlib settings turn off its typesetting of mathematics.
_LITERAL_TEXT_SETTINGS = {"text.parse_math": False, "axes.formatter.use_mathtext": False}
# Matplotlib gives a label of this form to an artist that has none.
_AUTOMATIC_LABEL = re.compile(r"_child\d+|_container\d+|_nolegend_")


@contextmanager
def new_figure(title: str, path: PathLike | None) -> Iterator[Any]:
    """Yield an empty figure. It must be drawn and saved inside the `with` block, where text is literal.

    If `path` is None, the figure is to be shown, so it is made by pyplot. Otherwise pyplot is avoided, because it may
    need a display.
    """
    with import_extra("matplotlib", "plot").rc_context(_LITERAL_TEXT_SETTINGS), np.errstate(all="ignore"):
        if path is None:
            figure = import_extra("matplotlib.pyplot", "plot").figure(layout="constrained")
        else:
            figure = import_extra("matplotlib.figure", "plot").Figure(layout="constrained")
        figure.suptitle(_replace_unprintable(title))
        yield figure


def finish_figure(figure: Any, path: PathLike | None) -> None:
    """Replace the unprintable characters in all the figure's text, and write it atomically if `path` is given."""
    for text in figure.findobj(import_extra("matplotlib.text", "plot").Text):
        text.set_text(_replace_unprintable(text.get_text()))
    if path is not None:
        with replacing_atomically(path) as temporary_path:
            figure.savefig(temporary_path, format=Path(path).suffix[1:].lower(), dpi=_DOTS_PER_INCH)


def _replace_unprintable(text: str) -> str:
    """Replace control characters, apart from line feeds, by spaces.

    No font has a glyph for them. XML, and therefore SVG, cannot hold most of them.
    """
    return "".join(character if character.isprintable() or character == "\n" else " " for character in text)


def add_legend(panel: Any, **options: Any) -> None:
    """Add a legend with one entry for each distinct label, or none if there are no labels."""
    artists = {artist.get_label(): artist for artist in [*panel.lines, *panel.containers]}
    labels = [label for label in artists if label and not _AUTOMATIC_LABEL.fullmatch(label)]
    if not labels:
        return
    # Matplotlib leaves out a label that begins with an underscore, so the true labels are set afterwards.
    placeholders = ["label"] * len(labels)
    legend = panel.legend([artists[label] for label in labels], placeholders, **options)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(label)


def use_plain_log_ticks(axis: Any) -> None:
    """Label a logarithmic axis with plain numbers such as 1e-06. The default labels need typeset mathematics."""
    axis.set_major_formatter(lambda value, _: f"{value:g}")
    axis.set_minor_formatter(lambda value, _: "")
