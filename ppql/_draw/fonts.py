"""Labels in any script: in an installed font that has their letters, or else in Latin ones."""

import unicodedata
from contextlib import suppress
from functools import cache
from typing import Any

# From Hebrew to Myanmar, and Khmer: scripts whose letters join, reorder or run from the right.
_SHAPED = range(0x0590, 0x10A0), range(0x1780, 0x1800)


@cache
def _letters(file: str) -> frozenset[int]:
    from matplotlib.ft2font import FT2Font

    with suppress(OSError, RuntimeError):
        font = FT2Font(file)
        return frozenset(font.get_charmap() if font.scalable else ())
    return frozenset()


def _has(family: str, letter: str) -> bool:
    from matplotlib.font_manager import FontProperties, findfont

    return ord(letter) in _letters(findfont(FontProperties(family=[family])))


def _usual() -> list[str]:
    import matplotlib

    return list(matplotlib.rcParams["font.family"])


def _is_usual(letter: str) -> bool:
    return letter.isascii() or any(_has(family, letter) for family in _usual())


@cache
def _installed(letter: str) -> str | None:
    """A family that has the letter."""
    from matplotlib.font_manager import fontManager

    regular = (
        f for f in fontManager.ttflist if f.style == "normal" and f.weight in (400, "normal")
    )
    # The last resort has a box for every letter.
    families = sorted({font.name for font in regular if "Last" not in font.name})
    ordered = sorted(families, key=lambda family: "Sans" not in family)
    return next((family for family in ordered if _has(family, letter)), None)


def drawable(text: str) -> str:
    """The text, or its spelling in Latin letters if it cannot be drawn as it is."""
    import matplotlib
    from anyascii import anyascii

    text = unicodedata.normalize("NFC", text)
    can_shape = matplotlib.__version_info__ >= (3, 11)

    def can_draw(letter: str) -> bool:
        is_shaped = any(ord(letter) in block for block in _SHAPED)
        return (can_shape or not is_shaped) and bool(_is_usual(letter) or _installed(letter))

    return text if all(map(can_draw, text)) else anyascii(text)


def font_for(text: str) -> dict[str, Any]:
    """The fonts that a label needs beyond the usual ones, as matplotlib's argument."""
    others = [_installed(letter) for letter in text if not _is_usual(letter)]
    return {"fontfamily": [*_usual(), *dict.fromkeys(filter(None, others))]} if any(others) else {}
