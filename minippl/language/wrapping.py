"""Models from functions that were written for other samplers."""

from __future__ import annotations

import functools
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from minippl.distributions.arrays import Value
from minippl.distributions.bounded import Flat
from minippl.errors import ModelError, unknown
from minippl.graph import as_value
from minippl.inference.options import whole_number
from minippl.language import given_priors
from minippl.language.blackbox import blackbox
from minippl.language.box_results import Layout
from minippl.language.given_functions import GivenFunction
from minippl.language.given_priors import VECTOR, Periodic, Prior, checked_names
from minippl.language.model import Model, model
from minippl.language.primitives import deterministic, factor, sample

_OPTIONS = ("shape", "grad", "noisy", "reject", "version", "vectorized", "args", "kwargs")
#: The keywords of other samplers, and what stands for them here.
_INSTEAD = {
    **dict.fromkeys(["blob", "blobs_dtype"], "declare them, as in shape={'logl': (), 'x': ()}"),
    **dict.fromkeys(["logl_args", "likelihood_args"], "use args="),
    **dict.fromkeys(["logl_kwargs", "likelihood_kwargs"], "use kwargs="),
    **dict.fromkeys(["ptform_args", "ptform_kwargs"], "bind them with functools.partial"),
    "parameter_names": "use names= and as_dict=True",
    "pass_dict": "use as_dict=",
    "pool": "pass it to fit() or evidence() as executor=",
}
_NAMES_A_LIKELIHOOD = re.compile(r"(log|ln)_?(l|lik|like|likelihood)", re.IGNORECASE)
#: The other walkers that a chain may try, if the density is zero at its own.
_SPARE_WALKERS = 30


def from_likelihood(
    loglike: Callable[..., Any],
    prior: Mapping[str, Any] | Callable[[np.ndarray], ArrayLike],
    *,
    names: Sequence[str] | None = None,
    ndim: int | None = None,
    periodic: Periodic = (),
    as_dict: bool = False,
    **blackbox_options: Any,
) -> Model:
    """A model from a log likelihood, as dynesty, nautilus or bilby would take it.

    `prior` is a dict of distributions, ours or SciPy's, in which a number is held fixed. Or it is
    nautilus's ``Prior``. Or it maps a point of the unit cube to the parameters, and comes with
    their `names` or `ndim`. `loglike` gets one vector, or with `as_dict` a dict. `periodic` lists
    the angles, by name or by position. The other options are those of `blackbox`, and `args` and
    `kwargs` for `loglike`. Of several results the first is the log likelihood, and the others are
    recorded.
    """
    _check_arguments(loglike, blackbox_options)
    _check_likelihood_is_first(blackbox_options.get("shape"))
    given: Any = prior
    if hasattr(given, "unit_to_dictionary"):
        prior, as_dict = _of_nautilus(given), True
    if isinstance(prior, Mapping):
        if names is not None or ndim is not None:
            raise ModelError("The prior's keys name the parameters, so leave out names= and ndim=.")
        own = given_priors.from_dict(prior, periodic)
    elif callable(prior):
        if names is None and ndim is None:
            raise ModelError("A prior transform needs names=[...] or ndim=, to give its size.")
        size = None if ndim is None else whole_number("ndim", ndim)
        own = given_priors.from_transform(prior, checked_names(names, size), size, periodic)
    else:
        raise ModelError(
            "prior must be a dict, such as {'mass': mp.Uniform(0, 10)}, or a function from the "
            f"unit cube to the parameters, not {prior!r}."
        )
    return _model(loglike, own, as_dict, blackbox_options)


def from_log_prob(
    log_prob: Callable[..., Any],
    init: ArrayLike | Mapping[str, ArrayLike],
    *,
    names: Sequence[str] | None = None,
    **blackbox_options: Any,
) -> Model:
    """A model from a log posterior of one vector, as emcee would take it. It has no evidence.

    `init` is one point, or several in rows, at which fits and `optimize` start. A dict or a table
    gives the names too. The other options are those of `from_likelihood`.
    """
    from minippl.inference.running.starts import InitWithSpares

    as_dict = blackbox_options.pop("as_dict", False)
    _check_arguments(log_prob, blackbox_options)
    points, listed = _walkers(init, checked_names(names, None))

    def declare() -> dict[str, Value]:
        if listed is None:
            return {VECTOR: sample(VECTOR, Flat(), shape=points.shape[1])}
        return {name: sample(name, Flat()) for name in listed}

    found = _model(log_prob, Prior(declare), as_dict, blackbox_options)
    walkers = [{VECTOR: x} if listed is None else dict(zip(listed, x)) for x in points]
    twice, spares = walkers * 2, min(_SPARE_WALKERS, len(walkers) - 1)
    found.starts = [InitWithSpares(x, twice[k + 1 : k + 1 + spares]) for k, x in enumerate(walkers)]
    return found


def _of_nautilus(prior: Any) -> dict[str, Any]:
    for name, entry in zip(prior.keys, prior.dists):
        if isinstance(entry, str):
            raise ModelError(
                f"{name!r} is tied to {entry!r}, so pass the prior as a transform: "
                "prior.unit_to_dictionary, with ndim=prior.dimensionality() and as_dict=True."
            )
    return dict(zip(prior.keys, prior.dists))


def _walkers(init: Any, names: list[str] | None) -> tuple[np.ndarray, list[str] | None]:
    """Points in rows, and the names of their columns. Labelled values go by their labels."""
    labels = list(init.keys()) if hasattr(init, "keys") else []
    if labels and all(isinstance(label, str) for label in labels):
        names = names or labels
        for name in set(names) - set(labels):
            raise unknown("label of init", name, labels)
        points = np.transpose(as_value([np.ravel(init[name]) for name in names], "init"))
    else:
        points = as_value(init, "init")
        is_column = points.ndim == 1 and names is not None and len(names) == 1
        points = points[:, None] if is_column else np.atleast_2d(points)
    if points.ndim > 2 or not points.size or not np.isfinite(points).all():
        raise ModelError(f"init must be a point, or points in rows, of finite numbers: {init!r}.")
    return points, checked_names(names, points.shape[1])


def _check_arguments(function: object, options: Mapping[str, Any]) -> None:
    if not callable(function):
        has_method = hasattr(function, "log_likelihood")
        advice = " Pass its method log_likelihood, with as_dict=True." if has_method else ""
        raise ModelError(f"The first argument must be a function, not {function!r}.{advice}")
    for name in options:
        if name in _INSTEAD:
            raise ModelError(f"There is no option {name}= here: {_INSTEAD[name]}.")
        if name not in _OPTIONS:
            raise unknown("option", name, ("as_dict", *_OPTIONS))


def _check_likelihood_is_first(shape: object) -> None:
    keys = [*map(str, shape)] if isinstance(shape, Mapping) else []
    named = [key for key in keys if _NAMES_A_LIKELIHOOD.fullmatch(key)]
    if named and named[0] != keys[0]:
        raise ModelError(
            f"The first entry of shape= is taken for the log likelihood, and that is {keys[0]!r}. "
            f"Put {named[0]!r} first, or rename it."
        )


def _model(
    function: Callable[..., Any], prior: Prior, as_dict: bool, options: dict[str, Any]
) -> Model:
    args, kwargs = options.pop("args", None), options.pop("kwargs", None) or {}
    if args is not None and (isinstance(args, str | Mapping) or not np.iterable(args)):
        raise ModelError(f"args must be a tuple, such as (data,), not {args!r:.200}.")
    args = () if args is None else tuple(args)
    layout, grad = Layout(options.get("shape", ())), options.pop("grad", None)

    def statements() -> None:
        parameters = prior.declare()
        adapted = functools.partial(
            GivenFunction,
            parameters={name: np.shape(x) for name, x in parameters.items()} if as_dict else None,
            whole=() if grad else prior.whole,  # nothing is differentiated in an integer
            results=None if layout.is_single else layout.shapes,
        )
        own = adapted(function, "both" if grad is True else "value")
        box = blackbox(own, grad=adapted(grad, "gradient") if callable(grad) else grad, **options)
        vector = np.concatenate([np.ravel(x) for x in parameters.values()])
        log_likelihood, *derived = layout.listed(box(vector, *args, **kwargs), "value")
        factor("likelihood", log_likelihood)
        for key, value in zip(list(layout.shapes)[1:], derived):
            deterministic(key if layout.is_named else f"blob{key}", value)

    statements.__name__ = getattr(function, "__name__", "model").strip("<>")
    return model(statements)()
