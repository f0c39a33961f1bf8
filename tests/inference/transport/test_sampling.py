"""`nuts` in transported coordinates: right answers, and all that holds for any other fit."""

import copy

import numpy as np
import pytest
from checks import assert_log_z, assert_mean, assert_moments
from scipy import special, stats
from transport_cases import CASES, EFFECTS, ERRORS

import minippl as mp
from minippl.inference.running import sampling_job
from minippl.inference.transport.choice import Choice, Frame
from minippl.inference.transport.stage import restored
from minippl.testing.driver import RunningChain

QUIET = {"seed": 1, "progress": False}
COUNTS = CASES["counts_with_a_t_intercept"].model


def least_ess_per_gradient(model):
    """Pooled over ten seeds, since that of one fit of a process varies by a factor of 1.5."""
    fits = [model.fit(draws=3000, seed=seed, progress=False) for seed in range(1, 11)]
    ess = sum(fit.summary()[["ess_bulk", "ess_tail"]].min().min() for fit in fits)
    return ess / sum(fit.n_evals for fit in fits)


def test_the_centred_schools_reach_the_neck_of_their_funnel():
    tau = np.linspace(0, 80, 16_001)
    variances = ERRORS**2 + tau[:, None] ** 2
    precision, pull = (1 / variances).sum(1) + 1 / 25, (EFFECTS / variances).sum(1)
    log_density = stats.norm.logpdf(EFFECTS, 0, variances**0.5).sum(1) + stats.cauchy.logpdf(
        tau, 0, 5
    )
    density = np.exp(log_density + 0.5 * (pull**2 / precision - np.log(precision)))
    exact = np.trapezoid(density[:101], tau[:101]) / np.trapezoid(density, tau)
    assert exact == pytest.approx(0.101, abs=0.001)

    fit = CASES["centred_schools"].model().fit(draws=10_000, **QUIET)
    assert_mean(fit["tau"] < 0.5, exact, 0.003)
    assert_mean(fit["mu"], np.average(pull / precision, weights=density), 0.03)


@pytest.mark.parametrize("name", ["funnel", "funnel_as_one_factor"])
def test_the_funnel_is_right_as_written(name):
    fit = CASES[name].model().fit(draws=5000, **QUIET)
    assert_moments(fit["v"], 0, 9)
    assert_moments(fit["x"][..., 0] * np.exp(-fit["v"] / 2), 0, 1)
    assert_mean(fit["v"] < -6, stats.norm.cdf(-2), 0.003)


@pytest.mark.parametrize(
    "names",
    [("centred_schools", "non_centred_schools"), ("centred_process", "non_centred_process")],
)
@pytest.mark.slow
def test_the_spelling_does_not_matter(names):
    one, other = (least_ess_per_gradient(CASES[x].model()) for x in names)
    assert 0.5 < one / other < 2


def test_a_fit_is_in_the_models_own_coordinates():
    model = CASES["stochastic_volatility"].model()
    fit, target = model.fit(**QUIET), model.target()
    assert fit.stats["transported"].all()
    assert "Transport: sampled z in standard normal coordinates." in str(fit)
    points = fit.unconstrained[0, :20]
    assert target.constrain(points)["z"] == pytest.approx(fit["z"][0, :20])
    assert [target.logp(x) for x in points] == pytest.approx(fit.stats["lp"][0, :20], rel=1e-10)


@pytest.mark.parametrize("options", [{"transport": False}, {"mass_matrix": 1.0}, {"warmup": 0}])
def test_it_is_not_used_against_the_users_settings(options):
    x = np.zeros(10)
    run = RunningChain("nuts", CASES["non_centred_schools"].model().target(), x, **options)
    assert not run.warm_up().advance(5)["transported"].any()


def test_an_easy_model_keeps_its_coordinates_and_builds_no_map():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(200, 6))

    @mp.model
    def regression():
        mean = design @ mp.sample("beta", mp.Normal(0, 5), shape=6)
        mp.observe("y", mp.Normal(mean, mp.sample("noise", mp.HalfNormal(2))), rng.normal(size=200))

    model = regression()
    fit = model.fit(**QUIET)
    assert np.array_equal(fit["beta"], model.fit(transport=False, **QUIET)["beta"])
    assert not fit.notes
    assert model.target().transport()._built is None


def wide_groups(noise):
    """Each row has many groups, so a transported step is costly."""
    rng = np.random.default_rng(0)
    first, second = rng.integers(150, size=(2, 3000))
    effects = rng.normal(size=150)

    @mp.model
    def contests():
        skill = mp.sample("skill", mp.Normal(0, mp.sample("tau", mp.HalfNormal(2))), shape=150)
        margins = rng.normal(effects[first] + effects[second], noise)
        mp.observe("margin", mp.Normal(skill[first] + skill[second], noise), margins)

    return contests()


@pytest.mark.parametrize(("noise", "frame"), [(0.5, Frame.OWN), (40.0, Frame.ROUGH)])
def test_the_cheapest_coordinates_that_mix_are_chosen(noise, frame):
    run = RunningChain("nuts", wide_groups(noise).target(), np.zeros(151))
    assert restored(run.warm_up().state)[0].frame == frame


def test_a_long_series_with_a_known_scale_is_transported_too():
    @mp.model
    def smooth():
        x = mp.sample("x", mp.Flat(), shape=600)
        mp.factor("bends", mp.Normal(0, 0.001).log_prob(np.diff(x, 2)), prior=True)
        mp.observe("y", mp.Normal(x, 1), np.sin(np.arange(600) / 60))

    fit = smooth().fit(**QUIET)
    bends = np.diff(np.eye(600), 2, axis=0)
    covariance = np.linalg.inv(np.eye(600) + 1e6 * bends.T @ bends)
    assert fit.stats["transported"].all()
    mean = covariance @ np.sin(np.arange(600) / 60)
    assert_moments(fit["x"][..., 100], mean[100], covariance[100, 100], 0.05)


@pytest.mark.parametrize("warmup", [None, 1, 30, 150, 501, 1000])
def test_the_rows_do_not_depend_on_how_they_are_split(warmup):
    def start():
        return RunningChain("nuts", COUNTS().target(), np.zeros(17), warmup=warmup)

    whole, run, parts = start().advance(1200), start(), []
    for size in (1, 48, 2, 60, 7, 300, 782):
        parts.append(run.advance(size))
        run.state, run.chain.functions = copy.deepcopy(run.state), {}
    for name, rows in whole.items():
        assert np.array_equal(rows, np.concatenate([part[name] for part in parts])), name
    assert whole["transported"][-1] and not whole["tune"][-1]
    assert warmup in (None, whole["tune"].sum())


def test_a_checkpoint_and_other_processes_give_the_same_draws(tmp_path):
    model, settings = COUNTS(), {"chains": 2, "draws": 2000, **QUIET}
    with pytest.raises(mp.ModelError, match="ran out in warm-up"):
        model.fit(checkpoint=tmp_path / "run", max_evals=500, warmup=500, **settings)
    plain = model.fit(warmup=500, **settings)
    for other in {"checkpoint": tmp_path / "run"}, {"executor": "processes"}:
        assert np.array_equal(COUNTS().fit(warmup=500, **other, **settings)["a"], plain["a"])


def test_a_budget_holds_even_when_blocks_overspend_it(monkeypatch):
    def spent():
        with pytest.warns(mp.InferenceWarning, match="incomplete"):
            return COUNTS().fit(max_evals=40_000, draws=100_000, **QUIET)

    fit = spent()
    monkeypatch.setattr(sampling_job, "_BUDGET_MARGIN", 0.01)
    reckless = spent()
    assert reckless.n_evals == fit.n_evals
    assert np.array_equal(reckless["tau"], fit["tau"])
    assert 39_000 < fit.n_evals <= 40_000
    assert fit.stats["transported"].all()


def test_a_state_from_another_layout_warms_up_again_where_it_was():
    run = RunningChain("nuts", COUNTS().target(), np.zeros(17)).warm_up()
    run.state["transport.signature"] = run.state["transport.signature"] + 1
    assert run.advance(1)["tune"].all()
    assert restored(run.warm_up().state)[0].signature == run.chain.target.transport().signature()


def test_a_badly_fitted_map_is_slow_but_right(monkeypatch):
    model = COUNTS()
    reference = model.fit(draws=10_000, **QUIET)["tau"]
    target = model.target()
    transport, fit = target.transport(), target.transport().fit
    monkeypatch.setattr(Choice, "repays", lambda *_: True)
    transport.fit = lambda points, rng: fit(points + 1.0, rng)
    slow = model.fit(draws=40_000, seed=2, progress=False)
    assert slow.stats["transported"].all()
    assert_mean(slow["tau"], reference.mean(), 0.003)


def test_a_map_that_makes_matters_worse_is_dropped():
    target = COUNTS().target()
    transport, fit = target.transport(), target.transport().fit
    transport.fit = lambda points, rng: fit(points + 3.0, rng)
    assert not RunningChain("nuts", target, np.zeros(17)).warm_up().advance(1)["transported"]


@mp.model
def crossed():
    row, column = np.divmod(np.arange(30), 5)
    a = mp.sample("a", mp.Normal(0, mp.sample("tau_a", mp.HalfNormal(1))), shape=6)
    b = mp.sample("b", mp.Normal(0, mp.sample("tau_b", mp.HalfNormal(1))), shape=5)
    logits = mp.sample("mu", mp.Normal()) + a[row] + b[column]
    mp.observe("y", mp.Binomial(10, logits=logits), None)


@mp.model
def shrinkage():
    design = np.random.default_rng(0).normal(size=(20, 6))
    scale = mp.sample("tau", mp.HalfNormal(0.5)) * mp.sample("local", mp.HalfCauchy(1), shape=6)
    mp.observe("y", mp.Normal(design @ mp.sample("beta", mp.Normal(0, scale)), 1), None)


@mp.model
def series():
    rho, tau = mp.sample("rho", mp.Uniform(0, 1)), mp.sample("tau", mp.HalfNormal(0.3))
    z = mp.sample("z", mp.Normal(), shape=20)
    _, level = mp.scan(lambda x, e: (rho * x + tau * e,) * 2, 0.0, z)
    mp.observe("y", mp.Poisson(np.exp(1 + level)), None)


@pytest.mark.parametrize("model", [crossed, shrinkage, series])
@pytest.mark.slow
def test_a_transported_model_passes_calibration(model):
    assert mp.calibrate(model(), simulations=400, chains=1, draws=400, **QUIET).passed


@pytest.mark.slow
def test_the_evidence_of_two_thousand_normal_effects():
    rng = np.random.default_rng(0)
    errors = rng.uniform(0.3, 2, 2000)
    y = rng.normal(1, np.hypot(0.7, errors))

    @mp.model
    def hierarchy():
        law = mp.Normal(mp.sample("mu", mp.Normal(0, 5)), mp.sample("tau", mp.HalfNormal(1)))
        mp.observe("y", mp.Normal(mp.sample("theta", law, shape=2000), errors), y)

    tau = np.linspace(0.4, 1, 601)
    variances = errors**2 + tau[:, None] ** 2
    precision, pull = (1 / variances).sum(1) + 1 / 25, (y / variances).sum(1)
    given_tau = stats.norm.logpdf(y, 0, variances**0.5).sum(1) + stats.halfnorm.logpdf(tau)
    given_tau += 0.5 * (pull**2 / precision - np.log(25 * precision))
    evidence = hierarchy().fit(**QUIET).evidence(**QUIET)
    assert_log_z(evidence, special.logsumexp(given_tau) + np.log(0.001), 0.01)


@pytest.mark.slow
def test_the_evidence_of_many_skewed_effects():
    counts = np.random.default_rng(0).poisson(2 * np.random.default_rng(1).lognormal(0, 0.7, 500))

    @mp.model
    def rates():
        z = mp.sample("z", mp.Normal(), shape=500)
        mp.observe("y", mp.Poisson(2 * np.exp(mp.sample("tau", mp.HalfNormal(1)) * z)), counts)

    nodes, weights = np.polynomial.hermite_e.hermegauss(150)
    tau, (values, repeats) = np.linspace(0.4, 1.1, 351), np.unique(counts, return_counts=True)
    chances = stats.poisson.pmf(values[:, None, None], 2 * np.exp(tau[:, None] * nodes))
    given_tau = repeats @ np.log(chances @ weights / weights.sum()) + stats.halfnorm.logpdf(tau)
    evidence = rates().evidence("bridge", **QUIET)
    assert_log_z(evidence, special.logsumexp(given_tau) + np.log(0.002), 0.02)


@pytest.mark.parametrize("size", [80, 300])
def test_the_evidence_where_the_map_leaves_the_block_correlated(size):
    y = np.sin(np.arange(size) / 5)

    @mp.model
    def tied_walk():
        z = mp.sample("z", mp.Normal(), shape=size)
        mp.observe("y", mp.Normal(np.cumsum(0.3 * (z - z.mean())), 1), y)

    design = 0.3 * np.tri(size) @ (np.eye(size) - 1 / size)
    exact = stats.multivariate_normal(cov=design @ design.T + np.eye(size)).logpdf(y)
    evidence = tied_walk().fit(seed=1, progress=False).evidence(seed=1, progress=False)
    assert_log_z(evidence, exact, max_error=0.06)
