"""From a request for Markov chains to a `Fit`."""

from __future__ import annotations

import dataclasses
import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from minippl.errors import ModelError
from minippl.inference.protocol import Block, Sampler
from minippl.inference.running.arguments import (
    check_suits,
    engine_options,
    optional_number,
    plain,
    whole_number,
)
from minippl.inference.running.jobs import Sampling, Track
from minippl.inference.running.session import Session
from minippl.inference.running.starts import inits_by_chain
from minippl.inference.running.streams import Stream, generator
from minippl.inference.running.values import ragged_values, statistics_in, values_in
from minippl.limits import check_memory
from minippl.results import health
from minippl.results.description import Description
from minippl.results.fit import Fit
from minippl.target import Target

_STATISTICS = 8  # about how many an engine records for each draw


class Chains:
    """A checked request for Markov chains."""

    def __init__(
        self,
        target: Target,
        engine: Sampler,
        options: dict[str, Any],
        max_evals: int | None,
        *,
        chains: Any = 4,
        warmup: Any = None,
        draws: Any = None,
        thin: Any = 1,
        init: Any = None,
    ):
        self.count, self.max_evals = whole_number("chains", chains, 1), max_evals
        warmup, draws = optional_number("warmup", warmup, 0), optional_number("draws", draws, 1)
        thin = whole_number("thin", thin, 1)
        own = engine_options(engine, options)
        check_suits(engine, target)
        budget = None if max_evals is None else max_evals // self.count
        default_warmup, default_draws = engine.lengths(target, own, budget or None)
        self._budget_sets_draws = draws is None and bool(budget)
        self.job = Sampling(
            target=target,
            engine=engine,
            options=own,
            budget=budget,
            warmup=int(default_warmup) if warmup is None else warmup,
            warmup_is_default=warmup is None,
            draws=draws or max(1, int(default_draws)),
            thin=thin,
            inits=inits_by_chain(init, self.count, target),
        )
        self._check_memory()
        #: What a checkpoint must agree on. The number of draws and the budget may grow.
        self.settings = {
            "method": engine.name,
            "chains": self.count,
            "warmup": warmup,
            "thin": thin,
            "init": plain(init),
            **plain(own),
        }

    def _check_memory(self) -> None:
        job = self.job
        shapes = job.target.shapes()
        sizes = {name: math.prod(shape) for name, shape in shapes.items()}
        largest = max(sizes, key=sizes.__getitem__)
        draws = self.count * (job.draws if job.budget is None else min(job.draws, job.budget))
        # Points and statistics are held twice while their blocks are joined.
        check_memory(
            8 * draws * (2 * (job.target.dim + _STATISTICS) + sum(sizes.values())),
            f"{draws:,} draws of {largest!r}, of shape {shapes[largest]}, and the rest",
            "Keep fewer, with draws= and thin=, or record less with mp.deterministic.",
        )

    def run(self, session: Session, description: Description) -> Fit:
        """Sample, and return what there is when the chains finish or the session stops."""
        job = self.job
        if session.checkpoint is not None:
            # A default may depend on the budget, or on the version: the first one stands.
            job = dataclasses.replace(job, warmup=session.checkpoint.remember("warmup", job.warmup))
            session.checkpoint.expect(8 * self.count * job.draws * (job.target.dim + _STATISTICS))
        if job.target.dim:
            tracks, timings = session.run(job, self.count, Stream.CHAINS, "chains")
            records = [_records(track, job.draws) for track in tracks]
        else:
            # With every latent variable summed out, `constrain` draws exactly.
            tracks, timings = [], {"warmup": 0.0, "sampling": 0.0}
            records = [[{"x": np.empty((job.draws, 0))}] for _ in range(self.count)]
        lengths = [sum(len(block["x"]) for block in blocks) for blocks in records]
        used, length = _rectangle(lengths)
        stacked = _stacked([records[i] for i in used], length)
        x, stats = (
            stacked.get("x", np.empty((self.count, 0, job.target.dim))),
            statistics_in(stacked),
        )
        ends_cleanly = self._budget_sets_draws and session.stop.cause is None and min(lengths) > 0
        fit = Fit(
            draws={},
            description=description,
            stats=stats,
            unconstrained=x,
            method=job.engine.name,
            seed=session.seed,
            options=self.settings | {"draws": job.draws, "max_evals": self.max_evals},
            n_evals=sum(track.n_evals for track in tracks),
            timings=timings,
            complete=min(lengths) == job.draws or ends_cleanly,
            fingerprint=job.target.fingerprint,
        )
        if not fit.complete:
            fit.warnings.append(self._why_incomplete(session, lengths, fit.unconstrained))
        fit.warnings += event_warnings(tracks)
        try:
            target, rng = job.target, generator(session.seed, Stream.DISCRETE)
            if len(set(lengths)) == 1:
                fit.draws = values_in(stacked) or target.constrain(x, rng)
            else:
                fit.ragged = ragged_values(target, records, rng)
                for name, chains in fit.ragged.items():
                    fit.draws = {**fit.draws, name: np.stack([chains[i][:length] for i in used])}
            if not fit.complete and any(track.warmup_blocks for track in tracks):
                fit.warmup_draws = ragged_values(target, [t.warmup_blocks for t in tracks], rng)
            fit.warnings += health.problems(fit.draws, stats, description)
            sound = [tracks[i] for i in used if tracks and tracks[i].sound]
            states = [track.state for track in sound if track.state is not None]
            if length and len(states) == len(used):
                chain = job.chain(tracks[used[0]], session.stop)
                fit.warnings += job.engine.review(chain, states, stats)
                fit.notes += job.engine.notes(chain, states)
        except BaseException as error:
            # The draws outlive this too, and an earlier cause is not hidden by it.
            session.stop.request(error)
        if session.stop.cause is None and not length:
            session.stop.request(ModelError(fit.warnings[0]))
        return fit

    def _why_incomplete(self, session: Session, lengths: list[int], x: Any) -> str:
        advice = session.way_to_continue()
        if session.stop.cause is None and not any(lengths):
            return (
                f"max_evals={self.max_evals} ran out in warm-up, so there are no draws. Raise it, "
                "or ask for fewer chains= or a shorter warmup=."
            )
        counts = health.listing(
            f"{n:,}" for n in (lengths if len(set(lengths)) > 1 else lengths[:1])
        )
        message = (
            f"This fit is incomplete: {session.why_stopped(self.max_evals)} with {counts} of "
            f"{self.job.draws:,} draws per chain."
        )
        if len(set(lengths)) > 1:
            message += (
                f" fit[name] holds the first {x.shape[1]:,} of {x.shape[0]} of the chains, and "
                "fit.ragged[name] holds them all."
            )
        return f"{message} {advice}"


def event_warnings(tracks: Sequence[Track]) -> list[str]:
    """What the target's functions have counted, such as rejected black-box calls."""
    events = sum((track.events for track in tracks), Counter[str]())
    total = sum(track.n_evals for track in tracks)
    return [
        f"In {total:,} evaluations: {count} {phrase.rstrip('.')}."
        for phrase, count in sorted(events.items())
    ]


def _records(track: Track, draws: int) -> list[Block]:
    """The track's blocks, cut to `draws`: a checkpoint may hold more than is asked for now."""
    blocks = []
    for block in track.blocks:
        if draws > 0:
            blocks.append({key: values[:draws] for key, values in block.items()})
        draws -= len(block["x"])
    return blocks


def _rectangle(lengths: list[int]) -> tuple[list[int], int]:
    """The chains and the length for `fit[name]`: the most chains that keep half the best area."""
    areas = {n: n * sum(other >= n for other in lengths) for n in set(lengths)}
    length = min(n for n, area in areas.items() if 2 * area >= max(areas.values()))
    return [i for i, n in enumerate(lengths) if n >= length], length


def _stacked(records: list[list[Block]], length: int) -> Block:
    """Each entry as ``(chain, draw, ...)``. Blocks are copied once, straight into place.

    A statistic that another version of the engine did not record is NaN there, or 0.
    """
    examples = {k: v for blocks in records if length for block in blocks for k, v in block.items()}
    stacked: Block = {}
    for key, example in examples.items():
        stacked[key] = np.empty((len(records), length, *example.shape[1:]), example.dtype)
        missing = np.nan if example.dtype.kind == "f" else 0
        for row, blocks in zip(stacked[key], records):
            for block in blocks:
                count = min(len(block["x"]), len(row))
                row[:count] = block[key][:count] if key in block else missing
                row = row[count:]
    return stacked
