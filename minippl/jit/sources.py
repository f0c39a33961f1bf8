"""Finds the files that a kernel module is compiled from, without importing it."""

from __future__ import annotations

import os
import re
import sys

_IMPORT = re.compile(rb"^from ([\w.]+) import", re.MULTILINE)


def sources(package: str, module: str) -> dict[str, bytes]:
    """The text of a kernel module, of its compiler, and of all that they import, by full name.

    Only imports from `package`, which is imported already, and from this package are followed.
    """
    folders = {name: sys.modules[name].__path__[0] for name in (package, "minippl.jit")}
    found: dict[str, bytes] = {}
    pending = [f"{package}.{module}", "minippl.jit.builder", "minippl.jit.dialect"]
    while pending:
        name = pending.pop()
        for home, folder in folders.items():
            if name.startswith(f"{home}.") and name not in found:
                path = os.path.join(folder, *name.removeprefix(f"{home}.").split("."))
                with open(f"{path}.py", "rb") as file:
                    found[name] = file.read()
                pending += [match.decode() for match in _IMPORT.findall(found[name])]
    return found
