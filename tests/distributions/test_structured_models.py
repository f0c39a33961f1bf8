"""Structured families inside models: compiled densities, fits, and predictions."""

# ruff: noqa: E501 (a table has one row to a line)

import numpy as np
import pandas as pd
import polars as pl
import pytest
from checks import assert_log_z, assert_mean
from oracles import finite_differences
from scipy import integrate, stats
from structured_cases import (
    GAUSSIAN,
    ISLANDS,
    Normal,
    each,
    exp_quad,
    laplacian,
    lattice,
    stationary,
)

import minippl as mp
from minippl.distributions import recursions
from minippl.graph.loops import LOOP
from minippl.graph.node import topological
from minippl.language.trace import Observed

K = mp.kernels
QUIET = {"seed": 1, "progress": False}
RNG = np.random.default_rng(0)
X, NEW = np.linspace(0, 3, 6), np.array([0.25, 1.5, 3.4])
Y = np.array([0.3, 1.1, 0.9, -0.2, -1.0, -0.4])
DAYS = pd.date_range("2024-01-01", periods=9)
MOVES = np.array([[0.8, 0.2], [0.3, 0.7]])


def fit_at(model, count=20_000, **values):
    """A fit whose draws are all the same, so that its predictions have a known distribution."""
    draws = {name: np.broadcast_to(x, (1, count, *np.shape(x))) for name, x in values.items()}
    return mp.Fit(draws=draws, description=model.description, predictor=model.predictor)


def later(covariance, known, mean=0.0):
    """The normal distribution of the elements after the `known` ones."""
    size = len(covariance)
    whole = np.r_[known, np.full(size - len(known), np.nan)]
    return Normal(mean + np.zeros(size), covariance).given(whole, ~np.isnan(whole))


def shifted(dist, shift):
    """The same distribution, with its spread and its mean made to depend on a latent."""
    changed = {"scale", "noise", "state_scale", "state_covariance", "transition", "coefficients"}
    own = {name: x * (1 + shift) for name, x, _ in dist.given() if name in changed}
    return dist.replace(**own, **({"mean": dist.mean + shift} if "mean" in dist.params else {}))


@each(GAUSSIAN)
def test_compiled_densities_and_terms_with_gaps_are_those_of_numpy(case):
    y = case[0].sample(seed=1)
    y[[0, 3]] = np.nan

    @mp.model
    def model():
        mp.observe("y", shifted(case[0], mp.sample("shift", mp.Flat())), y, missing="drop")

    target, point, seen = model().target(), np.array([-0.1]), ~np.isnan(y)
    value, gradient = target.logp_and_grad(point)
    plain = shifted(case[0], -0.1), np.nan_to_num(y)
    assert value == pytest.approx(plain[0].marginal_logp(plain[1], seen), rel=1e-7)
    assert gradient == pytest.approx(finite_differences(target.logp, point, 1e-5), rel=1e-5)
    terms = fit_at(model(), 2, shift=-0.1).log_likelihood()["y"][0, 0]
    exact = plain[0].pointwise(plain[1], seen)
    np.testing.assert_allclose(terms, value if exact is None else exact[seen], rtol=1e-6)


@mp.model
def latent_process(x, basis=None, slope=0.0, dims=None):
    length = mp.sample("length", mp.LogNormal())
    kernel = length**2 * K.ExpQuad(length)
    process = mp.GaussianProcess(kernel, x, slope * length * x, basis=basis, boundary=3)
    mp.sample("f", process, dims=dims)


@pytest.mark.parametrize("slope", [0.0, 2.0])
def test_a_latent_process_is_drawn_at_new_inputs_given_the_fitted_ones(slope):
    fit = fit_at(latent_process(X, slope=slope), length=0.8, f=Y, f_prior_mean=slope * 0.8 * X)
    drawn = fit.predict(latent_process(np.r_[NEW, X[2]], slope=slope), seed=1)["f"][0]
    both = np.r_[X, NEW]
    later(exp_quad(both, 0.8, 0.8), Y, slope * 0.8 * both).assert_drawn(drawn[:, :3])
    np.testing.assert_allclose(drawn[:, 3], Y[2], rtol=1e-12)


def test_other_inputs_of_the_same_shape_are_not_taken_for_the_fitted_ones():
    fit = fit_at(latent_process(X), length=0.8, f=Y, f_prior_mean=0 * X)
    drawn = fit.predict(latent_process(X + 0.3), seed=1)["f"][0]
    later(exp_quad(np.r_[X, X + 0.3], 0.8, 0.8), Y).assert_drawn(drawn)


def test_a_factor_on_a_process_stands_in_the_way_of_new_inputs_only():
    @mp.model
    def pinned(x):
        trend = mp.sample("slope", mp.Normal()) * x
        f = mp.sample("f", mp.GaussianProcess(K.Matern12(1), x, trend))
        mp.factor("start", -(f[0] ** 2), prior=True)

    fit = fit_at(pinned(X), 2, slope=1.0, f=Y, f_prior_mean=X)
    np.testing.assert_allclose(fit.predict()["f"][0, 0], Y)
    with pytest.raises(mp.ModelError, match="its prior includes the factor 'start'"):
        fit.predict(pinned(X + 1))


def test_a_latent_process_keeps_its_own_density_and_inverts_its_coordinates():
    model, values = latent_process(X), {"length": 0.8, "f": Y}
    exact = stats.lognorm(1).logpdf(0.8) + Normal(0 * X, exp_quad(X, 0.8, 0.8)).logpdf(Y)
    assert model.log_prob(values) == pytest.approx(exact, rel=1e-7)
    z = model.target().unconstrain(values)
    np.testing.assert_allclose(model.target().constrain(z)["f"], Y)
    assert model.target().logp(z) == pytest.approx(stats.norm.logpdf(z).sum())


def test_a_basis_stays_where_it_was_fitted():
    model = latent_process(X, 30)
    fit = fit_at(model, 3, length=0.8, f_weights=RNG.normal(size=30))
    alone = fit.predict(latent_process(X[4:5], 30))["f"]
    np.testing.assert_allclose(alone, fit.predict()["f"][..., 4:5])
    with pytest.raises(mp.ModelError, match=r"input 7 is beyond .* from -3 to 6.*boundary="):
        fit.predict(latent_process(np.array([7.0]), 30))
    with pytest.warns(mp.InferenceWarning, match="ends too near its inputs"):
        fit.predict(latent_process(np.array([5.9]), 30))


def test_independent_processes_are_matched_by_label():
    @mp.model
    def curves(x, names):
        length = mp.sample("length", mp.LogNormal(), dims={"curve": names})
        process = mp.GaussianProcess(K.ExpQuad(length[:, None]), x)
        mp.sample("f", process, dims={"curve": names, "x": x})

    fit = fit_at(curves(X, ["a", "b"]), length=[0.8, 0.5], f=[Y, -Y])
    drawn = fit.predict(curves(NEW, ["b", "c"]), seed=1)["f"][0]
    later(exp_quad(np.r_[X, NEW], 0.5), -Y).assert_drawn(drawn[:, 0])
    assert stats.kstest(drawn[:, 1, 0], "norm").pvalue > 1e-4


@mp.model
def regression(x, y=None, basis=None):
    slope = mp.sample("slope", mp.Normal())
    noise = 0.2 + 0.1 * np.asarray(x)
    process = mp.GaussianProcess(K.ExpQuad(0.8), x, slope * x, noise, basis, boundary=3)
    mp.observe("y", process, y)


@pytest.mark.parametrize("basis", [None, 30])
def test_an_observed_process_predicts_and_scores_given_the_fitted_data(basis):
    fit = fit_at(regression(X, Y, basis), slope=0.5, y_prior_mean=0.5 * X)
    both = np.r_[X, NEW]
    noise = np.diag((0.2 + 0.1 * both) ** 2)
    exact = later(exp_quad(both, 0.8) + noise, Y, 0.5 * both)
    drawn = fit.predict(regression(NEW, None, basis), seed=1)
    exact.assert_drawn(drawn["y"][0])
    Normal(exact.mean, exact.covariance - noise[6:, 6:]).assert_drawn(drawn["y_latent"][0])
    scores = fit.log_likelihood(regression(NEW, Y[:3], basis))["y"][0, 0]
    widths = np.sqrt(np.diag(exact.covariance))
    np.testing.assert_allclose(scores, stats.norm(exact.mean, widths).logpdf(Y[:3]), rtol=1e-6)


@pytest.mark.parametrize("basis", [None, 30])
def test_the_conditional_moments_of_a_process(basis):
    process = mp.GaussianProcess(K.ExpQuad(0.8), X, 2.0, 0.3, basis, boundary=3)
    exact = later(exp_quad(np.r_[X, NEW], 0.8) + np.diag([0.09] * 6 + [0] * 3), Y, 2.0)
    mean, sd = process.conditional(Y, NEW)
    np.testing.assert_allclose([mean, sd**2], [exact.mean, np.diag(exact.covariance)], rtol=1e-6)


def test_a_saved_fit_predicts_from_tables(tmp_path):
    @mp.model
    def surface(table, y=None):
        length = mp.sample("length", mp.LogNormal(), shape=2)
        mp.observe("y", mp.GaussianProcess(K.Matern32(length), table, noise=0.05), y)

    table = pd.DataFrame({"east": X, "north": X**2}, index=list("abcdef"))
    surface(table, pd.Series(Y, table.index)).fit(**QUIET).save(tmp_path / "fit.nc")
    new = pl.DataFrame({"east": X[[4, 1]], "north": X[[4, 1]] ** 2})
    drawn = mp.load(tmp_path / "fit.nc").predict(surface(new), seed=1)["y_latent"]
    np.testing.assert_allclose(drawn.mean(axis=(0, 1)), Y[[4, 1]], atol=0.05)


def test_a_process_inside_another_family_is_not_moved_in_silence():
    @mp.model
    def rate(x):
        mp.sample("rate", mp.Transformed(mp.GaussianProcess(K.Matern12(1), x), np.exp))

    with pytest.raises(mp.ModelError, match="GaussianProcess inside a Transformed"):
        fit_at(rate(X), 2, rate=np.exp(Y)).predict(rate(X + 1))


@pytest.mark.parametrize("is_latent", [False, True])
def test_a_basis_that_is_too_small_for_the_fitted_length_warns(is_latent):
    x = np.linspace(0, 1, 60)
    y = np.random.default_rng(1).normal(np.sin(12 * x), 0.2)

    @mp.model
    def model(basis):
        kernel = K.ExpQuad(mp.sample("length", mp.LogNormal(np.log(0.12), 0.2)))
        if is_latent:
            f = mp.sample("f", mp.GaussianProcess(kernel, x, basis=basis))
            mp.observe("y", mp.Normal(f, 0.2), y)
        else:
            mp.observe("y", mp.GaussianProcess(kernel, x, noise=0.2, basis=basis), y)

    with pytest.warns(mp.InferenceWarning, match="too small for the fitted length.*basis=(12|24)"):
        assert len(model(6).fit(**QUIET).warnings) == 1
    assert not model(24).fit(**QUIET).warnings


SERIES = {
    "walk": (lambda s, **n: mp.GaussianRandomWalk(s, **n), 0.25 * np.minimum.outer(*[np.arange(1, 10)] * 2)),
    "AR": (lambda s, **n: mp.Autoregressive([0.9, -0.5], s, **n), stationary([0.9, -0.5], 0.5, 9)),
    "state space": (
        lambda s, **n: mp.StateSpace(0.8, 1, s, 0.3, s / 0.6, **n),
        stationary([0.8], 0.5, 9) + 0.09 * np.eye(9),
    ),
}  # fmt: skip


@each(SERIES)
@pytest.mark.parametrize("labelled", [False, True])
@pytest.mark.parametrize("is_latent", [False, True])
def test_a_series_is_forecast_from_its_fitted_part(case, labelled, is_latent):
    @mp.model
    def model(steps, y=None):
        dist = case[0](mp.sample("scale", mp.HalfNormal()), num_steps=None if labelled else steps)
        dims = {"day": DAYS[:steps]} if labelled else None
        mp.sample("y", dist, dims=dims) if is_latent else mp.observe("y", dist, y, dims)

    fit = fit_at(model(6, Y), scale=0.5, **({"y": Y} if is_latent else {}))
    drawn = fit.predict(model(9), seed=1)["y"][0]
    later(case[1], Y).assert_drawn(drawn[:, 6:])
    if is_latent:
        np.testing.assert_array_equal(drawn[-1, :6], Y)


def test_a_forecast_needs_the_fitted_times_and_gives_a_new_group_a_new_series():
    @mp.model
    def walks(days, shops):
        mp.sample("level", mp.GaussianRandomWalk(0.5), dims={"shop": shops, "day": days})

    fit = fit_at(walks(DAYS[:6], ["a", "b"]), level=[Y, -Y])
    drawn = fit.predict(walks(DAYS, ["new", "b"]), seed=1)["level"][0]
    Normal(np.zeros(9), SERIES["walk"][1]).assert_drawn(drawn[:, 0])
    later(SERIES["walk"][1], -Y).assert_drawn(drawn[:, 1, 6:])
    with pytest.raises(mp.ModelError, match="all of the fitted labels in their order"):
        fit.predict(walks(DAYS[6:], ["a", "b"]))
    with pytest.warns(mp.InferenceWarning, match="2023-12-31 comes after 2024-01-06"):
        earlier = walks([*DAYS[:6], pd.Timestamp("2023-12-31")], ["a", "b"])
    with pytest.raises(mp.ModelError, match="Only later times can be added"):
        fit.predict(earlier)


@mp.model
def regimes(y, steps=None, missing="refuse"):
    rate = mp.sample("rate", mp.Gamma(6, 1))
    chain = mp.HiddenMarkov([0.5, 0.5], MOVES, mp.Poisson([1, rate]), num_steps=steps)
    mp.observe("y", chain, y, missing=missing)


COUNTS = np.array([0, 7, 5, 2, 1, 6])


def joint_density(rate, y, state=None):
    """Of the rate and the counts, and if given of the state at time 3, by plain matrices."""
    weights = np.full(2, 0.5) @ np.linalg.inv(MOVES)
    for t, count in enumerate(y):
        weights = weights @ MOVES * (1 if np.isnan(count) else stats.poisson([1, rate]).pmf(count))
        weights = weights * (np.arange(2) == state if t == 3 and state is not None else 1)
    return stats.gamma(6).pdf(rate) * weights.sum()


def integral(*args):
    return integrate.quad(joint_density, 0, 30, args)[0]


@pytest.mark.parametrize("method", ["nuts", "rwmh"])
def test_a_fit_has_the_posterior_of_the_states(method):
    fit = regimes(COUNTS).fit(method, draws=3000, **QUIET)
    assert fit["y_state"].shape == (4, 3000, 6) and fit["y_state"].dtype.kind == "i"
    assert_mean(fit["y_state"][..., 3], integral(COUNTS, 1) / integral(COUNTS), 0.01)
    assert fit.log_likelihood()["y"].shape == (4, 3000, 6)


def test_states_that_a_fit_does_not_keep_are_drawn_by_a_prediction():
    @mp.model
    def model():
        rates = [1, mp.sample("rate", mp.Gamma(6, 1))]
        chain = mp.HiddenMarkov([0.5, 0.5], MOVES, mp.Poisson(rates), keep_states=False)
        mp.observe("y", chain, COUNTS)

    fit = model().fit(draws=3000, **QUIET)
    assert list(fit) == ["rate"]
    assert_mean(
        fit.predict(seed=1)["y_state"][..., 3], integral(COUNTS, 1) / integral(COUNTS), 0.01
    )


def test_the_back_ends_agree_on_a_hidden_markov_model():
    model = regimes(np.where(COUNTS == 5, np.nan, COUNTS), missing="drop")
    native, plain = (model.target(x).logp_and_grad(np.ones(1)) for x in ("native", "autograd"))
    np.testing.assert_allclose(np.hstack(native), np.hstack(plain), rtol=1e-12)


def test_the_evidence_of_a_hidden_markov_model():
    evidence = regimes(COUNTS).evidence(**QUIET)
    assert_log_z(evidence, np.log(integral(COUNTS)))
    assert evidence.fit["y_state"].shape[2:] == (6,)


def test_a_missing_count_is_imputed_together_with_its_state():
    y = np.where(np.arange(6) == 3, np.nan, COUNTS)
    fit = regimes(y, missing="impute").fit(draws=3000, **QUIET)
    both = (fit["y_missing"][..., 0] == 2) & (fit["y_state"][..., 3] == 1)
    assert_mean(both, integral(COUNTS, 1) / integral(y), 0.005)


def test_a_chain_is_forecast_and_another_is_decoded():
    fit = fit_at(regimes(COUNTS), rate=6.0)
    drawn = fit.predict(regimes(None, 8), seed=1)
    last = joint_density(6, COUNTS[:4], 1) / joint_density(6, COUNTS[:4])
    short = fit_at(regimes(COUNTS[:4]), rate=6.0).predict(regimes(None, 6), seed=1)
    chances = np.array([1 - last, last]) @ MOVES @ MOVES
    assert_mean(short["y_state"][..., 5], chances[1], 0.01)
    assert_mean(short["y"][..., 5], chances @ [1, 6], 0.05)
    assert_mean(
        drawn["y_state"][..., 3], joint_density(6, COUNTS, 1) / joint_density(6, COUNTS), 0.01
    )
    other = COUNTS[::-1]
    decoded = fit.predict(regimes(other), seed=1)["y_state"][..., 3]
    assert_mean(decoded, joint_density(6, other, 1) / joint_density(6, other), 0.01)
    with pytest.warns(mp.InferenceWarning, match="drawn afresh.*as long as the fitted times"):
        fit.predict(regimes(None, 3))


def test_a_state_that_cannot_be_entered_again_is_never_forgotten():
    y = np.r_[np.full(20, 10.0), np.zeros(40)]

    @mp.model
    def model():
        leave = mp.sample("leave", mp.Uniform())
        mp.observe(
            "y", mp.HiddenMarkov([1, 0], [[1 - leave, leave], [0, 1]], mp.Normal([0, 10])), y
        )

    staying = stats.norm.logpdf(y).sum() + 59 * np.log(0.9)
    assert model().log_prob({"leave": 0.1}) == pytest.approx(staying)


def test_labelled_sequences_with_transitions_of_their_own():
    @mp.model
    def animals(y):
        stay = mp.sample("stay", mp.Beta(4, 2), dims={"animal": y.index})[:, None, None, None]
        moves = np.where(np.eye(2) > 0, stay, 1 - stay)
        chain = mp.HiddenMarkov([0.5, 0.5], moves, [mp.Poisson(1), mp.Poisson(6)])
        mp.observe("y", chain, y, dims={"animal": y.index, "day": y.columns})

    y = pd.DataFrame([COUNTS, COUNTS[::-1], 0 * COUNTS], index=list("abc"), columns=DAYS[:6])
    fit = animals(y).fit(**QUIET)
    assert fit.to_arviz().posterior["y_state"].dims == ("chain", "draw", "animal", "day")
    assert fit["y_state"][:, :, 2].mean() < 0.01 < 0.95 < fit["y_state"][:, :, 0, 1].mean()
    assert fit.predict(seed=1)["y"].shape == (*fit.shape, 3, 6)


def test_a_chain_with_no_initial_starts_from_its_stationary_chances():
    @mp.model
    def model(initial):
        stay = mp.sample("stay", mp.Uniform())
        chain = mp.HiddenMarkov(initial, [[stay, 1 - stay], MOVES[1]], mp.Poisson([1, 6]))
        mp.observe("y", chain, COUNTS)

    exact = model([0.6, 0.4]).log_prob({"stay": 0.8})
    assert model(None).log_prob({"stay": 0.8}) == pytest.approx(exact, rel=1e-12)


@pytest.mark.parametrize("stacked", [False, True])
def test_a_vector_emission_may_be_missing_in_part(stacked):
    centres, covariance = np.array([[0.0, 0.0], [1.0, 2.0]]), np.array([[1, 0.8], [0.8, 1]])
    each = [mp.MultivariateNormal(centre, covariance) for centre in centres]
    emission = mp.MultivariateNormal(centres, covariance) if stacked else each
    chain = mp.HiddenMarkov([0.5, 0.5], MOVES, emission).with_shape((3, 2))
    y = np.array([[np.nan, np.nan], [0.2, 0.1], [0.9, np.nan]])
    second = [stats.multivariate_normal(centre, covariance).pdf(y[1]) for centre in centres]
    last = ([0.5, 0.5] @ MOVES * second) @ MOVES * stats.norm.pdf(0.9, centres[:, 0])
    assert chain.marginal_logp(y, ~np.isnan(y)) == pytest.approx(np.log(last.sum()))
    drawn = chain.draw_gaps(np.random.default_rng(1), y, ~np.isnan(y), (20_000, 3, 2))
    means = centres[:, 1] + 0.8 * (0.9 - centres[:, 0])
    assert_mean(drawn[None, :, 2, 1], last @ means / last.sum(), 0.01)


@pytest.mark.parametrize("groups", [2, 200])
def test_sequences_count_as_one_only_if_their_data_and_parameters_are_the_same(groups):
    y, group = np.random.default_rng(1).integers(0, 2, (200, 3)), np.arange(200) % groups

    def chain(stay):
        stay = stay[group][:, None]
        moves = np.stack([np.stack([stay, 1 - stay], -1), np.stack([0 * stay, 0 * stay + 1], -1)])
        return mp.HiddenMarkov([1, 0], np.moveaxis(moves, 0, -2), mp.Bernoulli([0.7, 0.1]))

    @mp.model
    def model():
        mp.observe("y", chain(mp.sample("stay", mp.Uniform(), shape=groups)), y)

    stay = np.linspace(0.2, 0.9, groups)
    assert model().log_prob({"stay": stay}) == pytest.approx(chain(stay).log_prob(y).sum())
    (term,) = [site.log_density for site in model().target().trace.of(Observed)]
    (loop,) = [node for node in topological([term]) if node.op is LOOP]
    assert len(loop.args[0].value) == (16 if groups == 2 else 200)


LONG = {
    "state space": lambda s: mp.StateSpace([[1, 1], [0, 0.5]], [1, 0], s, 0.3, 1, num_steps=300),
    "AR": lambda s: mp.Autoregressive([0.9, -0.5], s, num_steps=300),
    "chain": lambda s: mp.HiddenMarkov([0.5, 0.5], MOVES, mp.Normal([0, 1], s), 300),
    "one way": lambda s: mp.HiddenMarkov([1, 0], [[0.99, 0.01], [0, 1]], mp.Normal([0, 1], s), 300),
}


@each(LONG)
def test_a_long_series_is_predicted_alike_by_compiled_loops_and_by_numpy(case, monkeypatch):
    @mp.model
    def model(y):
        mp.observe("y", case(mp.sample("scale", mp.HalfNormal())), y, missing="drop")

    y = np.where(np.arange(300) % 7 == 3, np.nan, case(0.5).sample(seed=1))
    fit = fit_at(model(y), 3, scale=0.5)
    compiled = fit.predict(seed=1)
    monkeypatch.setattr(recursions, "_FEWEST_STEPS_COMPILED", 1000)
    for name, plain in fit.predict(seed=1).items():
        np.testing.assert_allclose(compiled[name], plain, rtol=1e-8, atol=1e-8)


def test_the_gaps_of_an_exact_process_need_no_coordinates():
    @mp.model
    def model():
        process = mp.GaussianProcess(K.ExpQuad(0.8), np.r_[X, NEW], noise=0.3)
        mp.sample("other", mp.Normal())
        mp.observe("y", process, np.r_[Y, NEW * np.nan], missing="impute")

    target = model().target()
    drawn = target.constrain(np.zeros((20_000, 1)), np.random.default_rng(1))["y_missing"]
    later(exp_quad(np.r_[X, NEW], 0.8) + 0.09 * np.eye(9), Y).assert_drawn(drawn)


def observing(dist, data):
    return mp.model(lambda: mp.observe("y", dist, data, missing="drop"))()


@pytest.mark.parametrize(
    ("dist", "data", "message"),
    [
        (mp.Autoregressive(0.5), pd.Series(Y, DAYS[5::-1]), "2024-01-05.* comes after .*2024-01-06"),
        (mp.Autoregressive(0.5), pd.DataFrame({"a": Y, "b": Y}, DAYS[:6]), r"pass table\.T"),
        (mp.GaussianRandomWalk(1.0), Y[:, None], "many series of one step"),
        (mp.Autoregressive(0.5), pd.Series(Y, DAYS[[0, 1, 2, 3, 5, 6]]), "skip from 2024-01-04 to"),
        (mp.StateSpace(1, 1, 1, 1, 1e8), Y, "Rounding then spoils the Kalman filter"),
    ],
)  # fmt: skip
def test_data_that_a_series_would_misread_warn(dist, data, message):
    with pytest.warns(mp.InferenceWarning, match=message):
        observing(dist, data)


@pytest.mark.parametrize("steps", ["B", "MS", "h", "W"])
def test_working_days_months_and_a_wide_start_do_not_warn(steps):
    dates = pd.date_range("2024-01-01", periods=6, freq=steps)
    table = pd.DataFrame({"a": Y, "b": -Y}, dates)
    assert observing(mp.Autoregressive(0.5), table.T).description.observed["y"].shape == (2, 6)
    observing(mp.StateSpace(1, [[1], [1]], 1, 1, 1e5), table)


def test_a_fields_coordinates_have_its_density_and_a_normal_for_each_islands_mean():
    edges = np.vstack([ISLANDS, 9 + lattice(4)])

    @mp.model
    def field():
        scale = mp.sample("scale", mp.LogNormal())
        mp.sample("field", mp.ICAR(edges, scale), shape=(2, 26))

    target = field().target()
    z = RNG.normal(size=target.dim)
    exact = field().log_prob(target.constrain(z)) + z[0]
    for island in [0, 1, 2], [4, 5], [6, 7, 8], range(9, 25):
        root = np.sqrt(len(island))
        along = z[1:].reshape(2, 26)[:, island].sum(axis=1) / root
        exact += stats.norm(0, 2 * np.exp(z[0]) / root).logpdf(along).sum()
    assert target.logp(z) == pytest.approx(exact, rel=1e-12)
    assert [x.kind for x in target.coordinates].count("spare") == 2 * 4


@pytest.mark.parametrize("islands", [1, 12])
def test_the_map_of_a_field_follows_the_data_of_every_place_on_many_islands(islands):
    edges = np.vstack([k * 196 + lattice(14) for k in range(islands)])

    @mp.model
    def field():
        own = mp.sample("field", mp.ICAR(edges, mp.sample("scale", mp.HalfNormal())))
        mp.observe("y", mp.Normal(own, 0.5), np.sin(np.arange(len(own))))

    target, rng = field().target(), np.random.default_rng(1)
    transport, z = target.transport(), np.r_[0, rng.normal(size=target.dim - 1)]
    gradient = transport.bind(transport.fit(z[None], rng))(z)[1:]
    # A standard normal has the gradient -z. Only the islands' means are left out of the map.
    assert np.abs(gradient + z)[1:].max() < 0.5
    assert transport.cost() < islands * 196**3 / 5


def test_the_map_of_a_field_with_islands_is_sparse():
    def cost(side):
        edges = np.vstack([lattice(side), side**2 + lattice(side - 1), 2 * side**2 + ISLANDS])

        @mp.model
        def counts():
            field = mp.sample("field", mp.ICAR(edges, mp.sample("scale", mp.HalfNormal())))
            mp.observe("y", mp.Poisson(np.exp(field)), np.arange(len(field)) % 3)

        transport = counts().target().transport()
        assert transport.variables == ("field",)
        return transport.cost()

    # With four times the places, a dense map would cost 64 times as much.
    assert cost(24) < 8 * cost(12)


def test_a_latent_autoregression_has_no_density_where_it_is_not_stationary():
    @mp.model
    def model():
        mp.observe("y", mp.Autoregressive(mp.sample("phi", mp.Normal(), shape=2)), Y)

    assert model().log_prob({"phi": [0.6, 0.5]}) == -np.inf
    assert np.isfinite(model().log_prob({"phi": [1.2, -0.5]}))


CHAIN = mp.HiddenMarkov([0.5, 0.5], [MOVES] * 3, mp.Poisson([1, 2]))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mp.Autoregressive(1.01), "not stationary needs initial_scale="),
        (lambda: mp.Autoregressive(0.5, mean=X, num_steps=4), "6 by its mean, 4 by its num_steps"),
        (lambda: mp.HiddenMarkov([1, 0], MOVES.T, mp.Poisson([1, 2])), "transition must be.*sum to 1"),
        (lambda: mp.HiddenMarkov([1, 0, 0], MOVES, mp.Poisson([1, 2])), "3 × 3"),
        (lambda: mp.HiddenMarkov([1, 0], MOVES, mp.Poisson(X)), "2 states, but its emission has 6"),
        (lambda: CHAIN.log_prob(COUNTS), "varies over 3 times, but the series has 6"),
        (lambda: mp.HiddenMarkov(None, np.eye(2), mp.Poisson([1, 2])), "no single stationary"),
        (lambda: observing(mp.Autoregressive(0.5), mp.between(Y, np.inf)), "Make the process a latent"),
        (lambda: observing(mp.Autoregressive(0.5), [1, np.nan, np.inf]), "is inf at position 2"),
        (lambda: observing(CHAIN, [1, np.nan, 2.5, 0]), "is 2.5 at position 2"),
        (lambda: mp.StateSpace(1, 1, 1, 1), "initial_scale= or initial_covariance="),
        (lambda: mp.StateSpace(MOVES, [1, 0, 0], 1, 1, 1), "2 states.*design must end"),
        (lambda: mp.StateSpace(1, X[:, None], 1, 1, 1).log_prob(Y), r"design\[:, None, :\]"),
        (lambda: mp.StateSpace(MOVES, [1, 0], None, 1, 1, state_covariance=[[1, 2], [2, 1]]), "semi-definite"),
        (lambda: mp.ICAR([[0, 1], [2, 2]]), r"edge 1 is \[2.0, 2.0\]"),
        (lambda: mp.ICAR(np.eye(3)), "np.argwhere"),
        (lambda: mp.ICAR([[1, 2], [2, 3]]).with_shape((3,)), "edges - 1"),
        (lambda: mp.GaussianProcess(K.ExpQuad, X), "kernel with its parameters"),
        (lambda: mp.GaussianProcess(K.ExpQuad([1, 2]), X), "2 elements, but it reads 1"),
        (lambda: mp.GaussianProcess(K.ExpQuad(1), [0, np.nan]), "x must be"),
        (lambda: mp.GaussianProcess(K.ExpQuad(1), X, mean=NEW), "3 elements, but its x has 6"),
        (lambda: mp.GaussianProcess(K.ExpQuad(1), X, basis=0), "positive number of functions"),
        (lambda: mp.GaussianProcess(K.ExpQuad(1), X, basis=5).log_prob(Y), "Give it noise="),
        (lambda: K.Matern32(-1), "length must be"),
    ],
)  # fmt: skip
def test_bad_input_is_explained(make, message):
    with pytest.raises(mp.ModelError, match=message):
        make()


def test_the_covariance_at_the_mode_of_a_field_is_exact():
    edges = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 5)]

    @mp.model
    def field():
        mp.observe("y", mp.Normal(mp.sample("field", mp.ICAR(edges, scaled=False))), Y)

    exact = np.linalg.inv(laplacian(np.array(edges), 6) + np.eye(6)) - 1 / 6
    mode = field().optimize(seed=1)
    np.testing.assert_allclose(mode["field"], exact @ Y, atol=1e-4)
    np.testing.assert_allclose(mode.covariance, exact, atol=1e-4)
