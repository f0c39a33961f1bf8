"""Checkpoints: one SQLite file, which brings atomic writes and a lock that dies with its process.

Each row holds an ``.npz`` archive, whose checksums reveal damage, and never a pickle. A save
replaces a chain's state and appends its new records. docs/long-runs.md describes the format.
"""

from __future__ import annotations

import io
import itertools
import json
import os
import shutil
import sqlite3
import threading
import time
import zipfile
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from minippl.errors import ModelError
from minippl.inference.blocks import joined
from minippl.inference.protocol import Block
from minippl.inference.running import format_1
from minippl.inference.running.identity import Evaluation, evaluations_at, verify
from minippl.inference.running.jobs import Job
from minippl.inference.running.progress import notify
from minippl.inference.running.state import ChainState, Length
from minippl.results.record import Fingerprint
from minippl.target import Target

FORMAT_VERSION = 2
_APPLICATION_ID = int.from_bytes(b"mppl")
# SQLite copies each value, which is quick if it fits in the cache. Large pages mean few writes.
_PIECE, _PAGE = 1 << 20, 1 << 14
#: The name in the file, which never changes, of each attribute of a `ChainState` that is saved.
_FACTS = {
    "state_version": "engine_version",
    "values_rng": "values_rng",
    "tuned": "warmup_iterations",
    "sampled": "iterations",
    "extension": "extension",
    "diverged": "diverged",
    "n_evals": "n_evals",
    "budget": "budget",
    "spent": "is_out_of_budget",
    "tolerance": "tolerance",
    "events": "events",
    "warmup_events": "warmup_events",
    "warnings": "warnings",
    "warmup_seconds": "warmup_seconds",
    "sampling_seconds": "sampling_seconds",
    "call_seconds": "call_seconds",
}
#: What an older file means by leaving a fact out.
_FACTS_SINCE_FORMAT_2: dict[str, Any] = {
    "state_version": 1,
    "extension": None,
    "tolerance": None,
    "warmup_events": {},
    "warnings": [],
}

#: Plain facts, as JSON holds them, and arrays.
Stored = tuple[dict[str, Any], Block]


class Checkpoint:
    """A locked file of entries, each a dict of plain facts and a dict of arrays."""

    def __init__(self, path: object, every: float):
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise ModelError(f"checkpoint must be the path of a file, not {path!r}.")
        self.path = os.path.abspath(os.path.expanduser(path))
        if os.path.isdir(self.path):
            self.path = os.path.join(self.path, "minippl.ckpt")
        self.every = every
        #: The chains that the file held when it was claimed, as the start of their keys.
        self.chains: list[str] = []
        self.warnings: list[str] = []
        self.notes: list[str] = []
        self._lock = threading.Lock()
        #: Entries that wait for the next write, so that only looking leaves the file as it was.
        self._pending: dict[str, Stored] = {}
        if not os.path.isdir(os.path.dirname(self.path)):
            raise self._unwritable("its folder does not exist")
        with self._explained():
            self._db = sqlite3.connect(
                self.path, timeout=0, isolation_level=None, check_same_thread=False
            )
            try:
                self._prepare()
            except BaseException:
                self._db.close()
                raise

    @property
    def is_resumed(self) -> bool:
        """Whether the file held any work."""
        return bool(self.chains)

    def close(self) -> None:
        """Release the file."""
        with self._lock:
            self._db.close()

    def claim(self, target: Target, settings: Mapping[str, object], max_evals: int | None) -> None:
        """Record whose checkpoint this is, or refuse it if it is another run's."""
        now = json.loads(json.dumps({"model": dict(target.fingerprint()), "settings": settings}))
        with self._explained():
            query = "SELECT DISTINCT key FROM entries WHERE key LIKE '%/state' ORDER BY key"
            self.chains = [key.removesuffix("/state") for (key,) in self._db.execute(query)]
            if not self.is_resumed:
                # A run that failed before its first save has left nothing to protect.
                self.write({"run": (now, {})})
                return
        before = self.require("run")[0]
        changes = _changed_settings(before["settings"], now["settings"])
        stored = [] if changes else [self.evaluation(chain, target) for chain in self.chains]
        verdict = verify(target, before["model"], [x for x in stored if x is not None], max_evals)
        if verdict.changes or changes:
            raise ModelError(
                f"The checkpoint {self.path} belongs to a different run: "
                f"{'; '.join(filter(None, [verdict.changes, *changes]))}. Undo the change to "
                "resume it; to start afresh, delete the file or name another."
            )
        if verdict.doubts:
            self.warn(
                f"The checkpoint {self.path} cannot show whether {verdict.doubts} has changed "
                "since it was written. If so, delete it and run again."
            )
        elif any(isinstance(before["model"][part], str) for part in _measured(now["model"])):
            self._pending = {"run": (now, {})}

    def evaluation(self, chain: str, target: Target) -> Evaluation | None:
        """The call that is stored for the chain whose keys begin like this."""
        if (entry := self.read(f"{chain}/evaluation")) is not None:
            facts, arrays = entry
            return Evaluation(facts["function"], arrays["point"], facts["value"], facts["rng"])
        facts, state = self.require(f"{chain}/state")
        if "state_version" in facts:
            return None
        draws = self.require(f"{chain}/{facts['parts'] - 1}")[1] if facts["parts"] else {}
        if "x" in draws and (found := evaluations_at(draws["x"], draws)):
            return found[0]
        return format_1.evaluation_in(state, target.dim)

    def saved_seed(self) -> int | None:
        """The seed of the run that the file belongs to."""
        entry = self.read("run")
        return None if entry is None else entry[0]["settings"]["seed"]

    def remember(self, key: str, value: int) -> int:
        """What the run chose for `key` when it began, which is `value` if it is beginning now."""
        if self.is_resumed:
            return self.require(key)[0]["value"]
        with self._explained():
            self.write({key: ({"value": value}, {})})
        return value

    def expect(self, size: int) -> None:
        """Say now if the file will outgrow the disk. The run itself may still be worth having."""
        free = shutil.disk_usage(os.path.dirname(self.path)).free
        if size > free + os.path.getsize(self.path):
            self.warn(
                f"The checkpoint {self.path} will need about {size / 1e6:,.0f} MB, and its disk "
                f"has {free / 1e6:,.0f} MB free. Make room, or keep fewer draws with thin=."
            )

    def warn(self, message: str) -> None:
        """Tell the user at once, and again with the result."""
        if message not in self.warnings:
            self.warnings.append(message)
            notify(message + "\n")

    def section(self, name: str, job: Job, states: list[ChainState]) -> Section:
        """The place of one job's chains, which are brought to where they were last saved."""
        return Section(self, name, job, states)

    def read(self, key: str) -> Stored | None:
        """The entry of this key, if there is one."""
        with self._explained():
            query = "SELECT data FROM entries WHERE key = ? ORDER BY piece"
            pieces = [data for (data,) in self._db.execute(query, (key,))]
        try:
            return _unpack(b"".join(pieces)) if pieces else None
        except Exception as error:  # zipfile and NumPy have many ways to reject bad bytes
            raise self._damaged(error) from None

    def require(self, key: str) -> Stored:
        """An entry that must be there."""
        entry = self.read(key)
        if entry is None:
            raise self._damaged(f"the entry {key!r} is missing")
        return entry

    def write(self, entries: Mapping[str, Stored]) -> None:
        """Store all of these entries, or none."""
        packed = {key: _pack(*entry) for key, entry in {**self._pending, **entries}.items()}
        with self._lock, self._db:
            self._db.execute("BEGIN")
            self._db.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
            for key, data in packed.items():
                self._db.execute("DELETE FROM entries WHERE key = ?", (key,))
                pieces = [(key, at, data[at : at + _PIECE]) for at in range(0, len(data), _PIECE)]
                self._db.executemany("INSERT INTO entries VALUES (?, ?, ?)", pieces)
        self._pending = {}

    def _prepare(self) -> None:
        def ask(pragma: str) -> Any:
            return self._db.execute(f"PRAGMA {pragma}").fetchone()[0]

        ask("locking_mode = EXCLUSIVE")
        self._db.execute(f"PRAGMA page_size = {_PAGE}")
        size = os.path.getsize(self.path)
        with self._db:
            self._db.execute("BEGIN EXCLUSIVE")
            # SQLite takes a file of one byte for an empty one.
            is_new = ask("schema_version") == 0 and size != 1
            if not is_new and ask("application_id") != _APPLICATION_ID:
                raise self._damaged("it was not written by minippl")
            if (version := ask("user_version")) > FORMAT_VERSION:
                raise ModelError(
                    f"The checkpoint {self.path} has format version {version}, and this minippl "
                    f"reads up to version {FORMAT_VERSION}. Upgrade minippl to resume it."
                )
            if not is_new and (fault := ask("integrity_check(1)")) != "ok":
                raise self._damaged(" ".join(fault.split()))
            if is_new:
                self._db.execute("CREATE TABLE entries (key, piece, data, UNIQUE (key, piece))")
            # Written every time, to find a read-only file before any work depends on it.
            self._db.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
            self._db.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
            if not is_new:
                self._db.rollback()  # a file that proves to be damaged is left exactly as it was

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except UnicodeDecodeError as error:
            raise self._damaged(error) from None
        except sqlite3.Error as error:
            code = getattr(error, "sqlite_errorname", "").removeprefix("SQLITE_")
            if code.startswith(("BUSY", "LOCKED")):
                raise ModelError(
                    f"The checkpoint {self.path} is in use by another process or run. Wait for "
                    "that one to end, or give this one a file of its own."
                ) from None
            if code.startswith(("CANTOPEN", "FULL", "IOERR", "PERM", "READONLY")):
                raise self._unwritable(error) from None
            raise self._damaged(error) from None

    def _unwritable(self, reason: object) -> ModelError:
        return ModelError(
            f"The checkpoint {self.path} cannot be written: {reason}. Choose a writable folder "
            "on a disk with room."
        )

    def _damaged(self, reason: object) -> ModelError:
        return ModelError(
            f"The file {self.path} is damaged or is not a checkpoint: {reason}. Restore it from a "
            "copy; to start afresh, delete it or name another."
        )


class Section:
    """The chains of one job. They are independent, so each is saved when its own time comes."""

    def __init__(self, file: Checkpoint, name: str, job: Job, states: list[ChainState]):
        self._file, self._name = file, name
        for state in states:
            self._restore(state, job.target)
        if [state for state in states if not job.upgrade(state)]:
            file.notes.append(
                f"The checkpoint is from another version of {job.engine.name}. {job.restart_note}"
            )
        #: For each chain: its entries of records, the blocks that they hold, and its last save.
        self._parts = [len(state.blocks) for state in states]
        self._blocks_saved = self._parts.copy()
        self._progress_saved = [_progress(state) for state in states]
        self._times = [time.monotonic()] * len(states)

    def is_due(self, state: ChainState) -> bool:
        """Whether it is time to save this chain."""
        return time.monotonic() - self._times[state.index] >= self._file.every

    def save(self, states: Sequence[ChainState]) -> None:
        """Write what is new. A failure is reported, and the next save makes up for it."""
        for state in states:
            if state.is_consistent and _progress(state) != self._progress_saved[state.index]:
                self._save(state)

    def _save(self, state: ChainState) -> None:
        if state.engine_state is None:
            return
        i, prefix = state.index, f"{self._name}/{state.index}"
        new = state.blocks[self._blocks_saved[i] :]
        entries: dict[str, Stored] = {f"{prefix}/latest": ({}, state.last_values)}
        # Blocks that have other entries, as after an extension, cannot be joined row by row.
        parts = [joined(list(group)) for _, group in itertools.groupby(new, key=set)]
        for number, part in enumerate(parts, self._parts[i]):
            entries[f"{prefix}/{number}"] = {}, part
        facts = {name: getattr(state, attribute) for name, attribute in _FACTS.items()}
        facts |= {"rng": state.rng.bit_generator.state, "parts": self._parts[i] + len(parts)}
        entries[f"{prefix}/state"] = facts, state.engine_state
        if (call := state.evaluation) is not None:
            known = {"function": call.function, "value": call.value, "rng": call.rng}
            entries[f"{prefix}/evaluation"] = known, {"point": call.point}
        try:
            self._file.write(entries)
        except (sqlite3.Error, OSError) as error:
            self._file.warn(
                f"The checkpoint {self._file.path} could not be written ({error}). The run "
                "goes on in memory, and the file keeps its last complete save."
            )
        else:
            self._parts[i], self._blocks_saved[i] = facts["parts"], len(state.blocks)
            self._progress_saved[i] = _progress(state)
        self._times[i] = time.monotonic()

    def _restore(self, state: ChainState, target: Target) -> None:
        file, prefix = self._file, f"{self._name}/{state.index}"
        # After a failed write even a read may fail, so the file is not asked for what it never had.
        if prefix not in file.chains:
            return
        facts, state.engine_state = file.require(f"{prefix}/state")
        facts = _FACTS_SINCE_FORMAT_2 | facts
        for name, attribute in _FACTS.items():
            setattr(state, attribute, facts[name])
        state.events, state.warmup_events = Counter(state.events), Counter(state.warmup_events)
        state.extension = state.extension and Length(*state.extension)
        state.rng.bit_generator.state = facts["rng"]
        state.evaluation = file.evaluation(prefix, target)
        state.last_values = file.require(f"{prefix}/latest")[1]
        state.blocks = [file.require(f"{prefix}/{part}")[1] for part in range(facts["parts"])]


def _measured(fingerprint: Fingerprint) -> list[str]:
    return [part for part, value in fingerprint.items() if not isinstance(value, str)]


def _changed_settings(old: Mapping[str, object], new: Mapping[str, object]) -> list[str]:
    """An option that only one of two versions has is no change."""
    keys = ["method"] if old["method"] != new["method"] else [key for key in new if key in old]
    return [
        f"{key} was {old[key]!r} and is now {new[key]!r}"
        for key in keys
        if json.dumps(old[key], sort_keys=True) != json.dumps(new[key], sort_keys=True)
        and not format_1.is_same_function(old[key], new[key])
    ]


def _progress(state: ChainState) -> tuple[float, int, bool]:
    return state.seconds, state.n_evals, state.is_out_of_budget


def _pack(facts: Mapping[str, object], arrays: Block) -> memoryview:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("facts.json", json.dumps(facts))
        for name, values in arrays.items():
            if np.asarray(values).dtype.hasobject:
                raise ModelError(f"An engine's state holds numeric arrays only, unlike {name!r}.")
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(values), allow_pickle=False)
    return buffer.getbuffer()


def _unpack(data: bytes) -> Stored:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = {name: io.BytesIO(archive.read(name)) for name in archive.namelist()}
    facts = json.load(members.pop("facts.json"))
    return facts, {
        name.removesuffix(".npy"): np.lib.format.read_array(member, allow_pickle=False)
        for name, member in members.items()
    }
