"""Saving matplotlib figures without a display, and with the same bytes every time."""

import io

import matplotlib
from matplotlib.figure import Figure

from wingtrace.core.errors import InputError

_UNDATED: dict[str, dict[str, None]] = {
    "png": {},
    "svg": {"Date": None},
    "pdf": {"CreationDate": None},
}


def figure_bytes(figure: Figure, suffix: str = ".png") -> bytes:
    kind = suffix.casefold().lstrip(".")
    if kind not in _UNDATED:
        raise InputError(
            f"a plot cannot be saved as '{suffix}'.", "End its name in .png, .svg or .pdf."
        )
    data = io.BytesIO()
    with matplotlib.rc_context({"svg.hashsalt": "wingtrace"}):
        figure.savefig(data, format=kind, dpi=110, metadata=_UNDATED[kind])
    return data.getvalue()


def literal(text: str) -> str:
    """A name that matplotlib will not take for mathematics."""
    return text.replace("$", r"\$")
