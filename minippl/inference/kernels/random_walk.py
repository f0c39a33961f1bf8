"""The loop of `rwmh`. Triangular matrices are stored as bands: one column, or all of them."""

from __future__ import annotations

import math

from minippl.inference.kernels.random import fill_normal, normal, uniform
from minippl.jit.dialect import (
    Density,
    Floats,
    Matrices,
    Matrix,
    RandomState,
    entry,
    evaluate,
    kernel,
)

# The entries of `numbers`, and the layers of `moments`, as the engine lays them out.
_LOGP, _SCALE, _ITERATION, _EPOCH_START, _EPOCH_END, _ACCEPTED = range(6)
_FACTOR, _SCATTER, _GUESS = range(3)


@entry
def advance(
    density: Density,
    rng: RandomState,
    numbers: Floats,
    vectors: Matrix,
    moments: Matrices,
    coordinates_until: int,
    covariance_until: int,
    scale_until: int,
    goal: float,
    coordinate_goal: float,
    draws: Matrix,
    stats: Matrix,
) -> None:
    """Make one iteration for each row of `draws`.

    Warm-up first moves one coordinate at a time, which finds scales of any size. Then it learns the
    covariance, in epochs that each forget the one before, and last only the overall scale.
    """
    x, mean, trial, noise, out = vectors[0], vectors[1], vectors[2], vectors[3], stats[3]
    factor, dim, band = moments[_FACTOR], len(x), moments.shape[2]
    for row in range(len(draws)):
        t = int(numbers[_ITERATION])
        numbers[_ITERATION] += 1.0
        axis = 0
        if t < coordinates_until:
            for i in range(dim):
                trial[i] = x[i]
            axis = t % dim
            trial[axis] += 2.38 * factor[axis, min(axis, band - 1)] * normal(rng)
        else:
            fill_normal(rng, noise, dim)
            for i in range(dim):
                first, move = max(0, i + 1 - band), 0.0
                for j in range(i + 1 - first):
                    move += factor[i, j] * noise[first + j]
                trial[i] = x[i] + numbers[_SCALE] * move
        evaluate(density, trial, out)
        chance = math.exp(min(out[0] - numbers[_LOGP], 0.0)) if out[0] < math.inf else 0.0
        accepted = uniform(rng) < chance
        if accepted:
            numbers[_LOGP] = out[0]
            for i in range(dim):
                x[i] = trial[i]
        for i in range(dim):
            draws[row, i] = x[i]
        stats[0, row], stats[1, row], stats[2, row] = numbers[_LOGP], chance, accepted

        if t < coordinates_until:
            gain = 2.0 / math.sqrt(1.0 + 0.3 * (t // dim))
            factor[axis, min(axis, band - 1)] *= math.exp(gain * (chance - coordinate_goal))
        elif t < scale_until:
            age = t + 1.0 - numbers[_EPOCH_START]
            gain = 1.0 / math.sqrt(goal * (age + 20.0)) if age > 0.0 else 0.0
            numbers[_SCALE] *= math.exp(0.5 * gain * (chance - goal))
            if t < covariance_until:
                numbers[_ACCEPTED] += chance
                _learn(numbers, x, mean, noise, moments, t, covariance_until)


@kernel
def _learn(
    numbers: Floats, x: Floats, mean: Floats, offset: Floats, moments: Matrices, t: int, end: int
) -> None:
    factor, scatter, guess = moments[_FACTOR], moments[_SCATTER], moments[_GUESS]
    dim, band = len(x), moments.shape[2]
    if t >= numbers[_EPOCH_END]:
        # The proposal so far becomes a prior guess, worth a few independent draws.
        length = max(20.0 * dim, 0.5 * t)
        numbers[_EPOCH_START], numbers[_ACCEPTED] = t, 0.0
        numbers[_EPOCH_END] = t + length if t + 2.0 * length < end else end
        resize = min(numbers[_SCALE] * math.sqrt(dim) / 2.38, 1.0)
        numbers[_SCALE] /= resize
        for i in range(dim):
            for j in range(min(i + 1, band)):
                factor[i, j] *= resize
            for j in range(min(i + 1, band)):
                guess[i, j] = _overlap(factor, i, j + max(0, i + 1 - band), j + 1)
                scatter[i, j] = 0.0
    count = t + 1.0 - numbers[_EPOCH_START]
    for i in range(dim):
        offset[i] = x[i] - mean[i]
        mean[i] += offset[i] / count
        first, weighted = max(0, i + 1 - band), offset[i] * (count - 1.0) / count
        for j in range(i + 1 - first):
            scatter[i, j] += weighted * offset[first + j]
    if int(count) % (10 + dim) == 0 or t + 1 == end:
        independent = numbers[_ACCEPTED] / dim
        trust = independent / (independent + 2.0 + 0.5 * band)
        for i in range(dim):
            first = max(0, i + 1 - band)
            for j in range(i + 1 - first):
                covariance = trust * scatter[i, j] / count + (1.0 - trust) * guess[i, j]
                rest = covariance - _overlap(factor, i, first + j, j)
                if first + j < i:
                    factor[i, j] = rest / factor[j, j]
                else:
                    factor[i, j] = math.sqrt(max(rest, 1e-14 * covariance))


@kernel
def _overlap(factor: Matrix, i: int, k: int, length: int) -> float:
    result = 0.0
    for j in range(length):
        result += factor[i, j] * factor[k, j]
    return result
