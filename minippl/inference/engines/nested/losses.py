"""Whether separate modes died out while the live points climbed.

A mode dies when the threshold passes its top, which is as it should be, or when it loses its last
point on the way there, which leaves log Z too low. Its last points are kept, so that `scouting` can
find out which.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from minippl.inference.engines.nested.clusters import find_seams, turn

#: Along one coordinate, two islands are parted by a gap of this many mean spacings of the live
#: points. As a share of their range, it is kept within these limits.
_SPACINGS, _LEAST_GAP, _WIDEST_GAP = 15, 0.05, 0.25
#: Fewer points than this may be strays in a thin tail.
_FEWEST_IN_ISLAND = 20
#: With fewer live points for each mode, some modes are likely to have lost all of theirs.
_SAFE_PER_MODE = 25
_MOST_ISLANDS, _MOST_STRAYS = 16, 3
#: A stray's squared Mahalanobis distance is this many times that of nearly all points of its time.
_STRAY_DISTANCE, _NEARLY_ALL = 2.0, 0.95
#: A stray's mode is taken to have the shape of the others, at this part of their size.
_STRAY_WIDTH = 0.2


@dataclass
class Losses:
    """The islands of live points that have died out so far."""

    #: The latest dead points, in the order of their deaths.
    recent: np.ndarray
    #: The last points of each of the latest islands.
    islands: np.ndarray
    #: For each coordinate, how often an island along it had no successors.
    deaths: np.ndarray
    #: Points that died far from all others, as a narrow mode's only ones do. Each is the last of a
    #: made-up island. Those that were most remote come last.
    strays: np.ndarray
    remoteness: np.ndarray

    def note(self, dead: np.ndarray, n_live: int, periodic: Sequence[int]) -> None:
        """Take the next dead points.

        `n_live` deaths shrink the volume by a factor of e. Each window has three such stretches.
        """
        self.recent = np.concatenate([self.recent, dead])
        while len(self.recent) >= 3 * n_live:
            for axis, island in _dead_islands(self.recent[: 3 * n_live], periodic):
                self.deaths[axis] += 1
                if not (self.islands[:, -1] == island[-1]).all(1).any():
                    self.islands = np.concatenate([self.islands, [island]])[-_MOST_ISLANDS:]
            self._note_stray(self.recent[:n_live], periodic)
            self.recent = self.recent[n_live:]

    def _note_stray(self, points: np.ndarray, periodic: Sequence[int]) -> None:
        offsets = turn(points, find_seams(points, periodic))
        offsets = offsets - offsets.mean(0)
        squares = np.square(np.linalg.qr(offsets).Q).sum(1)
        remoteness = squares.max() / np.quantile(squares, _NEARLY_ALL)
        if remoteness > _STRAY_DISTANCE and len(points) >= _FEWEST_IN_ISLAND:
            stray = points[squares.argmax()]
            room = np.minimum(stray, 1 - stray) / (abs(offsets).max(0) + 1e-300)
            island = stray + np.minimum(_STRAY_WIDTH, room) * offsets[:_FEWEST_IN_ISLAND]
            island[-1] = stray
            self.remoteness = np.append(self.remoteness, remoteness)
            kept = np.argsort(self.remoteness, kind="stable")[-_MOST_STRAYS:]
            self.strays = np.concatenate([self.strays, [island]])[kept]
            self.remoteness = self.remoteness[kept]


def no_losses(dim: int) -> Losses:
    """Those of a run that has not begun."""
    islands = np.zeros((0, _FEWEST_IN_ISLAND, dim))
    return Losses(np.zeros((0, dim)), islands, np.zeros(dim, np.int64), islands, np.zeros(0))


def count_deaths(points: np.ndarray, n_live: int, periodic: Sequence[int]) -> int:
    """How often an island had no successors, among points in the order of their deaths."""
    losses = no_losses(points.shape[1])
    losses.note(points, n_live, periodic)
    return int(losses.deaths.sum())


def is_crowded(modes: int, n_live: int) -> bool:
    """Whether modes are so many that they overlap along each axis, and their deaths go unseen."""
    return modes > max(1, n_live / _SAFE_PER_MODE)


def _dead_islands(points: np.ndarray, periodic: Sequence[int]) -> Iterator[tuple[int, np.ndarray]]:
    """The axis and the last points of each island that has none in the last third."""
    n_live, window = len(points) // 3, turn(points, find_seams(points, periodic))
    gap, ordered = np.clip(_SPACINGS / n_live, _LEAST_GAP, _WIDEST_GAP), np.sort(window, axis=0)
    is_gap = np.diff(ordered, axis=0) > gap * (ordered[-1] - ordered[0])
    for axis in np.flatnonzero(is_gap.any(axis=0)):
        islands = np.searchsorted(ordered[:-1, axis][is_gap[:, axis]], window[:, axis])
        sizes = np.bincount(islands)
        successors = np.bincount(islands[2 * n_live :], minlength=len(sizes))
        for island in np.flatnonzero((sizes >= _FEWEST_IN_ISLAND) & (successors == 0)):
            yield int(axis), points[islands == island][-_FEWEST_IN_ISLAND:]
