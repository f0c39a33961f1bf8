"""Frozen SciPy distributions as our own families, which compile and have gradients."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from minippl.distributions import bounded, counts, half_line, limited, real_line, vectors
from minippl.distributions.arrays import Value
from minippl.distributions.base import Distribution
from minippl.distributions.categories import Dirichlet
from minippl.distributions.transformed import Transformed
from minippl.distributions.transforms import AffineTransform
from minippl.errors import ModelError

Maker = Callable[..., Distribution]

#: Each takes SciPy's shape parameters, and then `loc` and `scale`.
_WITH_LOC: dict[str, Maker] = {
    "cauchy": real_line.Cauchy,
    "exponnorm": lambda k, loc, scale: real_line.ExGaussian(loc, scale, 1 / (k * scale)),
    "gumbel_r": real_line.Gumbel,
    "laplace": real_line.Laplace,
    "levy": half_line.Levy,
    "logistic": real_line.Logistic,
    "norm": real_line.Normal,
    "skewnorm": lambda a, loc, scale: real_line.SkewNormal(loc, scale, a),
    "t": real_line.StudentT,
    "triang": lambda c, loc, scale: bounded.Triangular(loc, loc + scale, loc + c * scale),
    "truncnorm": lambda a, b, loc, scale: limited.TruncatedNormal(
        loc, scale, loc + a * scale, loc + b * scale
    ),
    "uniform": lambda loc, scale: bounded.Uniform(loc, loc + scale),
}
#: Each takes the shape parameters and `scale`.
_WITH_SCALE: dict[str, Maker] = {
    "chi2": lambda df, scale: half_line.Gamma(df / 2, 0.5 / scale),
    "erlang": lambda a, scale: half_line.Gamma(a, 1 / scale),
    "expon": lambda scale: half_line.Exponential(1 / scale),
    "fisk": lambda c, scale: half_line.LogLogistic(scale, c),
    "gamma": lambda a, scale: half_line.Gamma(a, 1 / scale),
    "halfcauchy": half_line.HalfCauchy,
    "halfnorm": half_line.HalfNormal,
    "invgamma": half_line.InverseGamma,
    "invgauss": lambda mu, scale: half_line.InverseGaussian(mu * scale, scale),
    "invweibull": lambda c, scale: half_line.Frechet(scale, c),
    "lognorm": lambda s, scale: half_line.LogNormal(np.log(scale), s),
    "loguniform": lambda a, b, scale: bounded.LogUniform(a * scale, b * scale),
    "lomax": lambda c, scale: half_line.Lomax(scale, c),
    "pareto": lambda b, scale: half_line.Pareto(scale, b),
    "rayleigh": half_line.Rayleigh,
    "reciprocal": lambda a, b, scale: bounded.LogUniform(a * scale, b * scale),
    "weibull_min": lambda c, scale: half_line.Weibull(scale, c),
}
#: Each takes the shape parameters alone.
_STANDARD: dict[str, Maker] = {
    "arcsine": lambda: bounded.Beta(0.5, 0.5),
    "beta": bounded.Beta,
    "f": half_line.FisherSnedecor,
    "powerlaw": lambda a: bounded.Beta(a, 1.0),
}
_DISCRETE: dict[str, Maker] = {
    "bernoulli": counts.Bernoulli,
    "betabinom": lambda n, a, b: counts.BetaBinomial(a, b, n),
    "binom": counts.Binomial,
    "nbinom": lambda n, p: counts.GammaPoisson(n, p / (1 - p)),
    "poisson": counts.Poisson,
    "randint": lambda low, high: counts.DiscreteUniform(low, high - 1),
}
#: The distributions that have a class of their own in SciPy. Each takes the whole object.
_BY_CLASS: dict[str, Maker] = {
    "multivariate_normal_frozen": lambda own: vectors.MultivariateNormal(own.mean, own.cov),
    "dirichlet_frozen": lambda own: Dirichlet(own.alpha),
    "Normal": lambda own: real_line.Normal(own.mu, own.sigma),
    "StandardNormal": lambda _: real_line.Normal(),
    "Uniform": lambda own: bounded.Uniform(own.a, own.b),
}


class NoEquivalent(ModelError):
    """A SciPy distribution that none of our families matches."""


def as_distribution(dist: Any) -> Any:
    """The family that equals a frozen SciPy distribution. Anything else comes back as it is."""
    kind = type(dist)
    if not kind.__module__.startswith("scipy.stats"):
        return dist
    if kind.__name__ in _BY_CLASS:
        return _BY_CLASS[kind.__name__](dist)
    if not hasattr(dist, "kwds"):
        return dist
    # A user's subclass may bear any name.
    is_scipys = type(dist.dist).__module__.startswith("scipy.stats")
    name = dist.dist.name if is_scipys else type(dist.dist).__name__
    *shapes, loc, scale = _parameters(dist)
    if name in _WITH_LOC:
        return _WITH_LOC[name](*shapes, loc, scale)
    if name in _WITH_SCALE:
        return _moved(_WITH_SCALE[name](*shapes, scale), loc, 1.0)
    if name in _STANDARD:
        return _moved(_STANDARD[name](*shapes), loc, scale)
    if name in _DISCRETE and _equals(loc, 0):
        return _DISCRETE[name](*shapes)
    known = ", ".join(sorted({*_WITH_LOC, *_WITH_SCALE, *_STANDARD, *_DISCRETE}))
    raise NoEquivalent(
        f"SciPy's {name}{' with loc=' if name in _DISCRETE else ''} has no equivalent here. Use "
        "one of minippl's distributions, or mp.from_likelihood, which takes any that has a ppf. "
        f"These are converted: {known}, dirichlet, multivariate_normal."
    )


def _parameters(frozen: Any) -> list[Value]:
    """Its shape parameters, `loc` and `scale`, whether they were given by position or by name."""
    shapes = (frozen.dist.shapes or "").replace(",", " ").split()
    make, either = inspect.Parameter, inspect.Parameter.POSITIONAL_OR_KEYWORD
    ends = make("loc", either, default=0.0), make("scale", either, default=1.0)
    signature = inspect.Signature([*(make(name, either) for name in shapes), *ends])
    bound = signature.bind(*frozen.args, **frozen.kwds)
    bound.apply_defaults()
    return [np.asarray(x) if isinstance(x, list | tuple) else x for x in bound.args]


def _equals(value: Value, number: float) -> bool:
    return isinstance(value, int | float | np.ndarray | np.number) and bool(np.all(value == number))


def _moved(dist: Distribution, loc: Value, scale: Value) -> Distribution:
    if _equals(loc, 0) and _equals(scale, 1):
        return dist
    return Transformed(dist, AffineTransform(loc, scale))
