"""Matching a fit's draws to the latents of the same model with new data."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from minippl.errors import ModelError
from minippl.language.trace import Site, Trace
from minippl.results.description import Description, Draws


class Partial(NamedTuple):
    """Draws of one latent, along axis 0. The elements marked `missing` are still to be drawn."""

    values: np.ndarray
    missing: np.ndarray | None = None

    def completed(self, drawn: np.ndarray) -> np.ndarray:
        return self.values if self.missing is None else np.where(self.missing, drawn, self.values)

    def row(self, k: int) -> Partial:
        return Partial(self.values[k : k + 1], self.missing)


def match_draws(
    trace: Trace, draws: Draws, fitted: Description
) -> tuple[tuple[int, ...], dict[str, Partial]]:
    """The shape ``(chain, draw)``, and what the fit knows of each latent."""
    shared = [site for site in trace.latents if site.name in draws]
    if trace.latents and fitted.latents and not shared:
        raise ModelError(
            f"The fit has the variables {list(fitted.latents)}, and {trace.name} has none of them. "
            "Predict with the model that was fitted, called with the new data."
        )
    lead = next(iter(draws.values())).shape[:2] if draws else (1, 1)
    rows = {x.name: np.asarray(draws[x.name], float) for x in shared}
    flat = {name: x.reshape(lead[0] * lead[1], *x.shape[2:]) for name, x in rows.items()}
    return lead, {x.name: _matched(x, trace, flat[x.name], fitted) for x in shared}


def _matched(site: Site, trace: Trace, values: np.ndarray, fitted: Description) -> Partial:
    old, new = fitted.dims.get(site.name), trace.dims.get(site.name)
    if not old or not new:
        if values.shape[1:] != site.shape:
            raise ModelError(
                f"{site.name!r} was fitted with the shape {values.shape[1:]} and now has "
                f"{site.shape}, so there is no telling which elements are the same. Give it "
                f"dims={{name: labels}} in both.\n  at {site.line}"
            )
        return Partial(values)
    if sorted(old) != sorted(new):
        raise ModelError(f"{site.name!r} was fitted with the dimensions {old} and now has {new}.")

    values = values.transpose(0, *[1 + old.index(dim) for dim in new])
    missing, joined = np.zeros(site.shape, bool), len(site.distribution.event_shape)
    for axis, dim in enumerate(new):
        before, now = np.asarray(fitted.coords[dim]), trace.coords[dim]
        if (before.dtype.kind in "US") != (now.dtype.kind in "US") and len(before) and len(now):
            raise ModelError(
                f"The labels of {dim!r} were like {before[0].item()!r} and are now like "
                f"{now[0].item()!r}, so none would match. Give them the same type."
            )
        common = np.result_type(before, now)
        known = {label: k for k, label in enumerate(before.astype(common).tolist())}
        places = np.array([known.get(label, -1) for label in now.astype(common).tolist()], np.intp)
        if (places < 0).any() and axis >= len(new) - joined:
            raise ModelError(
                f"{dim!r} has the new label {now[places < 0][0].item()!r}, but along it the "
                f"elements of {site.name!r} are drawn jointly, from {site.distribution.family}. "
                "Include the new labels when you fit."
            )
        padded = np.insert(values, values.shape[axis + 1], 0.0, axis + 1)
        values = padded.take(places, axis + 1)
        missing |= (places < 0).reshape((-1,) + (1,) * (len(new) - axis - 1))
    return Partial(values, missing if missing.any() else None)
