"""The errors and warnings that users meet, and helpers that make their messages useful."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Iterable

_PACKAGE = os.path.dirname(__file__) + os.sep
# Ready-made models are user code: they use the public interface only.
_READY_MADE = _PACKAGE + "models" + os.sep
_STANDARD_LIBRARY = os.path.dirname(os.__file__) + os.sep
_LIBRARIES = tuple(
    f"{os.sep}{name}{os.sep}"
    for name in ("numpy", "scipy", "pandas", "polars", "xarray", "autograd")
)


class ModelError(ValueError):
    """A fault in a model, its data, an option or a file. The message says how to correct it."""


class InferenceWarning(UserWarning):
    """A result that may be wrong, or a slow path that was taken."""


def is_ready_made(filename: str) -> bool:
    """Whether this file is one of `minippl.models`."""
    return filename.startswith(_READY_MADE)


def is_user_file(filename: str) -> bool:
    """Whether a frame from this file belongs to the user and not to us or to NumPy."""
    if filename.startswith(_PACKAGE):
        return is_ready_made(filename)
    if "-packages" in filename:
        return not any(part in filename for part in _LIBRARIES)
    # Compiled extensions report the relative paths of their sources.
    return not filename.startswith((_STANDARD_LIBRARY, "<frozen")) and not filename.endswith(".pyx")


def user_frame() -> tuple[str, int, int]:
    """The file, line number and stack depth of the innermost user code now running."""
    frame, depth = sys._getframe(1), 1
    while frame.f_back is not None and not is_user_file(frame.f_code.co_filename):
        frame, depth = frame.f_back, depth + 1
    return frame.f_code.co_filename, frame.f_lineno, depth


def quote_line(filename: str, line: int) -> str:
    """A place in the user's code, with its text when the source can be read."""
    import linecache

    text = linecache.getline(filename, line).strip()
    return f"{filename}, line {line}" + (f": {text}" if text else "")


def warn(message: str) -> None:
    """Issue an `InferenceWarning` that points at the user's own line."""
    warnings.warn(message, InferenceWarning, stacklevel=user_frame()[2])


def unknown(kind: str, name: object, choices: Iterable[str]) -> ModelError:
    """The error for a name that is not among `choices`, with the nearest spelling."""
    import difflib

    known = sorted(choices)
    nearest = difflib.get_close_matches(str(name).lower(), known, n=1, cutoff=0.5)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    listed = ", ".join(known[:40]) + (", ..." if len(known) > 40 else "")
    return ModelError(f"Unknown {kind} {name!r}.{hint} The choices are: {listed or 'none'}.")
