"""Each mistake is refused before sampling, with the variable, the line and the way out."""

import math

import numpy as np
import pytest
import scipy.linalg
import scipy.special
import scipy.stats

import minippl as mp

DATA = np.array([1.0, 2.0, 3.0])


def x(shape=()):
    return mp.sample("x", mp.Normal(0, 1), shape=shape)


def assign():
    out = np.zeros(3)
    out[0] = x()


def add_in_place():
    out = np.zeros(3)
    out += x(3)


def branch_in_a_scan():
    mp.scan(lambda c, y: (c if c > 0 else -c, None), x(), DATA)


def kept_from_a_scan():
    kept = []
    mp.scan(lambda c, y: (c + y, kept.append(c)), x(), DATA)
    mp.factor("f", kept[0])


MISTAKES = [
    (lambda: mp.observe("y", mp.Normal(DATA + x(), 1), DATA[:, None]), "'y'", "(3,)", "(3, 1)"),
    (lambda: mp.observe("y", mp.Normal(DATA[:, None] + x(), 1), DATA), "'y'", "(3,)", "(3, 1)"),
    (lambda: mp.observe("y", mp.Normal(x(3), 1), 1.0), "'y'", "(3,)", "()"),
    (lambda: mp.sample("z", mp.Normal(DATA, 1), shape=4), "'z'", "(3,)", "(4,)"),
    (lambda: x(2) + DATA, "(2,) and (3,)"),
    (lambda: np.ones((4, 3)) @ x(4), "(4, 3) and (4,)"),
    (lambda: x(3)[3], "out of bounds"),
    (lambda: x(3)[np.array([1, 2, 3])], "index 3 is out of bounds"),
    (lambda: x(3)[DATA], "astype(int)"),
    (lambda: x(3).reshape(2, 2), "reshape"),
    (lambda: x(-1), "'x'", "-1"),
    (lambda: x(2.5), "'x'", "2.5"),
    (lambda: mp.observe("y", mp.Uniform(0, 5), [1, 7]), "'y'", "position 1", "7", "5"),
    (lambda: mp.observe("k", mp.Poisson(np.exp(x())), [1, 2.5]), "'k'", "position 1", "2.5"),
    (lambda: mp.observe("y", mp.Normal(x(), 1), [1, np.inf]), "'y'", "position 1", "inf"),
    (lambda: mp.observe("y", mp.Normal(x(), -1), DATA), "'y'", "scale", "-1"),
    (lambda: mp.observe("y", mp.Normal(x(), 1), ["1", "2"]), "'y'", "Convert text"),
    (lambda: mp.observe("y", mp.Normal(x(), 1), [[1], [2, 3]]), "'y'", "rectangular"),
    (lambda: mp.observe("y", mp.Normal(x(), 1), DATA * 1j), "'y'", "real"),
    (lambda: mp.observe("y", mp.Normal(x() * [1, np.nan, 2], 1), DATA), "'y'", "NaN", "position 1"),
    (lambda: (x(), x()), "'x' is used twice"),
    (lambda: mp.sample("x", mp.Normal), "'x'", "mp.Normal(0, 1)"),
    (lambda: mp.sample("x", scipy.stats.norm), "'x'", "minippl's distributions"),
    (lambda: mp.sample(mp.Normal(0, 1), "x"), "is a name"),
    (lambda: mp.sample("chain", mp.Normal(0, 1)), "'chain'"),
    (lambda: mp.Normal(0, 1) * x(), "mp.sample"),
    (lambda: mp.factor("f", x() > 0), "'f'", "np.where(condition, 0, -np.inf)"),
    (lambda: np.fft.fft(x(4)), "np.fft.fft", "mp.blackbox"),
    (lambda: np.sort(x(4), order="a"), "np.sort", "order"),
    (lambda: np.r_[0, x(3)], "np.hstack"),
    (lambda: np.polynomial.legendre.legval(DATA, x(3)), "legvander"),
    (lambda: np.ma.array(DATA) * x(3), ".filled"),
    (lambda: mp.factor("f", np.ma.array(DATA, mask=[0, 1, 0]) + x()), "'f'", "masked"),
    (lambda: mp.factor("f", -np.inf), "'f'", "whatever the latents"),
    (lambda: mp.scan(lambda c, y: ({"b": c["a"]}, None), {"a": x()}, DATA), "Give init"),
    (lambda: mp.scan(lambda c, y: (c, None), x()), "length=n"),
    (lambda: (lambda v: mp.scan(lambda c, y: (c, v[1:].fill(c)), 0.0, DATA))(x(3)), "carry"),
    (
        lambda: [
            mp.sample(n, mp.Normal(0, 1), dims=d) for n, d in (("a", {"g": [1]}), ("b", ["g"] * 2))
        ],
        "name of its own",
    ),
    (lambda: mp.blackbox(len)({"a": x()}), "inside a dict"),
    (lambda: math.exp(x()), "np.exp"),
    (lambda: float(x()), "Python float"),
    (lambda: range(x()), "Python integer"),
    (lambda: DATA[x()], "mp.take"),
    (lambda: DATA[x(3) > 0], "np.where"),
    (lambda: (lambda v: v[v > 0])(x(3)), "np.where"),
    (lambda: np.array([x(2), DATA[:2]]), "np.stack"),
    (lambda: np.eye(3).dot(x(3)), "X @ t"),
    (lambda: np.linalg.cholesky(np.array([[x(), 0], [0, 1]])), "np.stack"),
    (lambda: scipy.special.expit(np.array([x(), 0])), "np.stack"),
    (lambda: bool(x(3) > 0), "np.where"),
    (lambda: scipy.special.logsumexp(x(3)), "mp.logsumexp"),
    (lambda: scipy.special.softmax(x(3)), "mp.softmax"),
    (lambda: scipy.linalg.solve_triangular(np.eye(3), x(3)), "mp.solve_triangular"),
    (lambda: scipy.stats.norm.logpdf(1, x()), "log_prob"),
    (lambda: mp.scan(lambda c, y: (c + x(), None), 0.0, DATA), "inside an mp.scan step"),
    (assign, "np.stack"),
    (add_in_place, "a = a + b"),
    (branch_in_a_scan, "np.where"),
    (kept_from_a_scan, "'f'", "outside the"),
    (lambda: x((10**6, 10**6)), "'x'", "GB"),
    (
        lambda: mp.observe(
            "y", mp.Normal(np.sum(x((10**6, 1)) * np.ones(10**6), 1), 1), np.ones(10**6)
        ),
        "'y'",
        "(1000000, 1000000)",
        "GB",
    ),
    (lambda: mp.sample("z", mp.Normal(0, 1), shape=3, dims={"g": "ab"}), "'z'", "'g'"),
    (lambda: mp.sample("z", mp.Normal(0, 1), shape=3, dims={"g": [1, 2]}), "'z'", "2 for 'g'"),
    (lambda: mp.sample("z", mp.Normal(0, 1), dims={"g": ["a", "a"]}), "'z'", "'a' is repeated"),
    (lambda: mp.sample("z", mp.Normal(0, 1), dims={"g": ["a", None]}), "'z'", "position 1"),
    (lambda: mp.sample("z", mp.Normal(0, 1), dims={"z": [1, 2]}), "'z'", "share a name"),
    (lambda: [mp.sample(n, mp.Normal(0, 1), dims={"g": [n, "c"]}) for n in "ab"], "already has"),
]


@pytest.mark.parametrize(("function", "phrases"), [(row[0], row[1:]) for row in MISTAKES])
def test_a_mistake_is_refused_and_explained(refused, function, phrases):
    refused(function, *phrases)


def test_flat_data_and_a_scalar_mean_are_legal():
    flat = mp.model(lambda: mp.observe("y", mp.Normal(DATA, 1), DATA))()
    assert flat.log_prob({}) == pytest.approx(-2.756816, abs=1e-6)
    column = mp.model(lambda: mp.observe("y", mp.Normal(2, 1), DATA[:, None]))()
    assert column.log_prob({}) == pytest.approx(-3.756816, abs=1e-6)


def test_the_users_own_errors_pass_through():
    with pytest.raises(KeyError):
        mp.model(lambda d: x() + d["missing"])({})


def test_primitives_outside_a_model():
    with pytest.raises(mp.ModelError, match=r"@mp\.model"):
        x()
    with pytest.raises(mp.ModelError, match="with its data first"):
        mp.model(x).fit()


@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        ({"method": "nust"}, "'nuts'"),
        ({"backend": "autgrad"}, "'autograd'"),
        ({"chain": 2}, "'chains'"),
    ],
)
def test_a_misspelling_gets_the_nearest_name(options, phrase):
    with pytest.raises(mp.ModelError, match=f"Did you mean {phrase}"):
        mp.model(x)().fit(**options)


def test_no_start_can_work():
    @mp.model
    def beyond_every_bound():
        mp.observe("y", mp.Uniform(0, mp.sample("top", mp.Uniform(1, 5))), [1, 7])

    assert beyond_every_bound().log_prob({"top": 4}) == -np.inf
    with pytest.raises(mp.ModelError, match=r"(?s)'y'.*is 7 at position 1"):
        beyond_every_bound().fit(seed=1)

    @mp.model
    def steep():
        mp.sample("fine", mp.Normal(0, 1))
        value = x()
        mp.factor("f", np.sqrt(value - value))

    with pytest.raises(mp.ModelError, match="its gradient is not, for x"):
        steep().fit(seed=1)


def test_a_flat_prior_has_a_posterior_but_no_evidence():
    flat = mp.model(lambda: mp.observe("y", mp.Normal(mp.sample("mu", mp.Flat()), 1), 1.0))()
    null = mp.model(lambda: mp.observe("y", mp.Normal(0, 1), 1.0))()
    assert flat.fit(seed=1)["mu"].shape == (4, 1000)
    for attempt in flat.evidence, flat.prior_predictive, lambda: mp.bayes_factor(null, flat):
        with pytest.raises(mp.ModelError, match=r"'mu' has an improper prior.*Uniform"):
            attempt()


@pytest.mark.parametrize(
    "transformed",
    [
        lambda y, t: y**t,
        lambda y, t: y**t - 1,
        lambda y, t: 1 - y * t,
        lambda y, t: np.ones(3) - y * t,
        lambda y, t: y * t - y[::-1],
        lambda y, t: y - t * y,
        lambda y, t: y + np.log(y + t),
        lambda y, t: y[1] ** t - 1,
    ],
)
def test_transformed_data_are_said_to_lack_a_jacobian(transformed):
    with pytest.warns(mp.InferenceWarning, match="No Jacobian"):
        mp.model(lambda: mp.observe("y", mp.Normal(0, 1), transformed(DATA, x())))()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "residual", [lambda y, t: y - t, lambda y, t: t + y, lambda y, t: y - np.exp(t * np.arange(3))]
)
def test_a_residual_needs_no_jacobian(residual):
    mp.model(lambda: mp.observe("y", mp.Normal(0, 1), residual(DATA, x())))()
