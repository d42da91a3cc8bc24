"""Users' names as plot text: never a formula, and never a row of empty boxes."""

import functools
import unicodedata
import warnings

import matplotlib as mpl
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.text import Text

from terrakin.errors import TerrakinWarning
from terrakin.text.safe_names import printable

# matplotlib's own symbol fonts claim characters that they draw as something else.
_NOT_FOR_TEXT = ("cm", "STIXNonUnicode", "STIXSize", "Last Resort")


@functools.cache
def _characters(path: str) -> frozenset[int]:
    try:
        font = font_manager.get_font(path)
    except (OSError, RuntimeError):
        return frozenset()
    return frozenset(font.get_charmap() if font.scalable else ())


@functools.cache
def _family_with(character: str) -> str | None:
    fonts = sorted(font_manager.fontManager.ttflist, key=lambda font: (font.name != "DejaVu Sans", font.name))
    for font in fonts:
        upright = font.style == "normal" and font.weight in (400, "normal")
        if upright and not font.name.startswith(_NOT_FOR_TEXT) and ord(character) in _characters(font.fname):
            return font.name
    return None


def _viewer_draws_text() -> bool:
    """Whether text is bound for SVG as text, which a browser draws with fonts of its own."""
    return mpl.rcParams["svg.fonttype"] == "none"


def shorten(name: object, most: int = 28) -> str:
    """Cut the middle out of a long name; names that share a beginning mostly differ at the end."""
    text = str(name)
    return text if len(text) <= most else f"{text[: most - 9]}\u2026{text[-8:]}"


def width_in_letters(text: str) -> int:
    """About how many Latin letters wide a text is; East Asian characters count twice."""
    return sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in text)


def literal(text: str) -> str:
    """Prepare text so that matplotlib draws it as written. A character with no font becomes its code."""
    text = printable(text)
    if not text.isascii() and not _viewer_draws_text():
        missing = {ord(c): f"<{ord(c):04X}>" for c in text if not c.isascii() and not _family_with(c)}
        if missing:
            # One text from one place, so that Python shows it once.
            warnings.warn(
                "No installed font has some characters in the names, so plots show their Unicode numbers. "
                "Install a font such as Noto Sans and delete matplotlib's font cache, or save plots as SVG.",
                TerrakinWarning,
                stacklevel=1,
            )
            text = text.translate(missing)
    return text.replace("$", r"\$") if mpl.rcParams["text.parse_math"] else text


def add_fallback_fonts(ax: Axes) -> None:
    """Let each text on the axes fall back on installed fonts that have its characters."""
    if _viewer_draws_text():
        return
    for text in ax.findobj(Text):
        if families := {_family_with(c) for c in text.get_text() if not c.isascii()}:
            text.set_fontfamily([*text.get_fontfamily(), *sorted(filter(None, families))])
