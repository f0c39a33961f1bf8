"""kmc and surrogate: finding the posterior, sharing what is learned, and saying when they fail."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from checks import assert_log_z, assert_mean
from inference.running.marks import cut_short, too_short

import minippl as mp
from minippl import testing
from minippl.inference.parts.student_mixture import fit_mixture
from minippl.inference.surrogates.screening import screen

QUIET = {"seed": 1, "progress": False}


def normal(x, mean, sd):
    return float(np.sum(-(((x - mean) / sd) ** 2) / 2 - np.log(sd * math.sqrt(2 * math.pi))))


def in_box(log_density, dim, **options):
    """A normalised density under a flat prior from -5 to 5, so that log Z is -dim log 10."""

    @mp.model
    def boxed():
        x = mp.sample("x", mp.Uniform(-5, 5), shape=dim)
        mp.factor("box", mp.blackbox(log_density, **options)(x))

    return boxed()


def ridge(x):
    """A bent ridge that fills a billionth of the prior."""
    return normal(x[0], 2, 0.03) + normal(x[1], x[0] ** 2, 5e-4) + normal(x[2], -3, 1e-3)


def two_modes(x):
    return np.logaddexp(normal(x, -2, 0.1), normal(x, 2, 0.15)) - math.log(2)


class Counted:
    def __init__(self, function, stop_at=None):
        self.function, self.stop_at, self.calls = function, stop_at, 0

    def __call__(self, x):
        self.calls += 1
        if self.calls == self.stop_at:
            raise KeyboardInterrupt
        return self.function(x)


def test_kmc_finds_a_thin_ridge_and_spends_its_whole_budget():
    box = Counted(ridge)
    fit = in_box(box, 3).fit("kmc", max_evals=6000, **QUIET)
    assert 5990 <= box.calls <= fit.n_evals == 6000 and fit.complete
    z = (fit["x"][..., 0] - 2) / 0.03
    assert_mean(z, 0, max_error=0.04)
    assert_mean(z**2, 1, max_error=0.06)


@too_short
@pytest.mark.parametrize("option", ["fit", "init"])
def test_an_earlier_fit_keeps_kmc_in_its_mode(option):
    model = in_box(two_modes, 2)
    for side in (-2, 2):
        short = {"warmup": 150, "draws": 30, **QUIET}
        earlier = model.fit("rwmh", init={"x": [side, side]}, **short)
        assert np.abs(model.fit("kmc", **{option: earlier}, **short)["x"] - side).max() < 1


@too_short
def test_more_chains_cost_no_more_learning():
    model = in_box(lambda x: normal(x, 1, 0.01), 2)
    one, eight = (model.fit("kmc", chains=n, draws=100, **QUIET) for n in (1, 8))
    assert eight.n_evals - one.n_evals <= 7 * 130 < one.n_evals
    assert eight.stats["acceptance_rate"].mean(axis=1).min() > 0.8


@pytest.mark.slow
def test_what_is_known_beforehand_saves_calls():
    model, log_z = in_box(ridge, 3), -3 * math.log(10)
    blind = model.evidence("surrogate", **QUIET)
    draws = blind.fit["x"][0]
    known = {"init": {"x": draws[0]}, "covariance": np.cov(draws.T)}
    for guess in {"init": blind.fit}, known:
        guided = model.evidence("surrogate", **guess, **QUIET)
        assert guided.n_evals < blind.n_evals - 1000
        assert_log_z(guided, log_z, max_error=0.03)


@too_short
@pytest.mark.filterwarnings("ignore:.*kmc's trajectories left")
def test_a_covariance_alone_can_stand_for_the_warm_up():
    sd = np.array([1e-4, 1e-2])
    model = in_box(lambda x: normal(x, 4, sd), 2)
    known = {"init": {"x": [4, 4]}, "covariance": np.diag(sd**2)}
    fit = model.fit("kmc", chains=1, warmup=10, draws=200, **known, **QUIET)
    assert fit.stats["acceptance_rate"].mean() > 0.85
    assert fit["x"][0].std(axis=0) == pytest.approx(sd, rel=0.25)


@pytest.mark.parametrize("method", ["kmc", "surrogate"])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fit": {"x": 1}}, "fit= must be a result of model.fit"),
        ({"covariance": [1, 2]}, "square matrix"),
        ({"covariance": [[1, 2], [2, 1]]}, "positive definite"),
        ({"covariance": np.eye(3)}, "has 3 rows.* 2 parameters"),
        ({"init": {"y": 1}}, "'y'"),
    ],
)
def test_a_bad_guess_is_refused_before_any_call(method, options, message):
    box = Counted(two_modes)
    with pytest.raises(mp.ModelError, match=message):
        getattr(in_box(box, 2), "fit" if method == "kmc" else "evidence")(method, **options)
    assert not box.calls


def test_a_second_mode_is_reported():
    with pytest.warns(mp.InferenceWarning, match="several modes.*one peak.*nested"):
        in_box(two_modes, 2).evidence("surrogate", **QUIET)
    with pytest.warns(mp.InferenceWarning, match="several modes.*init="):
        in_box(two_modes, 2).fit("kmc", draws=300, **QUIET)


def test_a_funnel_is_reported_and_holds_no_chain_in_its_neck():
    with pytest.warns(mp.InferenceWarning) as caught:
        fit = mp.models.funnel().model.fit("kmc", max_evals=4000, **QUIET)
    assert any("seems to be a funnel" in str(w.message) for w in caught)
    assert np.median(fit["v"], axis=1).min() > -10


def test_a_comb_of_peaks_is_reported():
    def comb(x):
        return 30 * np.cos(40 * x[0]) - 6 * x[0] ** 2 + 40 * np.sin(x[0] * 13)

    with pytest.warns(mp.InferenceWarning, match="climbs.*nested"):
        in_box(comb, 1).evidence("surrogate", **QUIET)


def test_a_posterior_that_was_not_found_is_reported_with_the_way_out():
    def valley(x):
        return normal(x[1:], np.sin(2 * x[:-1]), 1e-3) + normal(x[0], 3, 0.01)

    with pytest.warns(mp.InferenceWarning) as caught:
        in_box(valley, 6).fit("kmc", max_evals=1500, **QUIET)
    assert any(
        "found the posterior" in str(w.message) and "init=" in str(w.message) for w in caught
    )
    with pytest.warns(mp.InferenceWarning) as caught:
        in_box(valley, 6).evidence("surrogate", max_evals=1500, **QUIET)
    assert any("init=" in str(w.message) for w in caught)


def test_a_broad_base_under_the_peak_is_weighed_or_reported():
    def spike(x):
        return np.logaddexp(normal(x, 0, 0.01), normal(x, 0, 0.5)) - math.log(2)

    with pytest.warns(mp.InferenceWarning) as caught:
        in_box(spike, 4).evidence("surrogate", max_evals=6000, **QUIET)
    assert any("Pareto k" in str(w.message) for w in caught)


def test_surrogate_passes_the_engine_checks():
    testing.check_engine("surrogate")


AWKWARD = {
    "on the prior's edge": (lambda x: np.sum(math.log(100) - 100 * (x + 5)), 2, {}),
    "on a wall": (lambda x: normal(x, 0, 0.1) + math.log(2) if x.sum() > 0 else -np.inf, 2, {}),
    "in one dimension": (lambda x: normal(x, 3, 1e-4), 1, {}),
    "rough": (lambda x: normal(x, 1, 0.02) + np.log1p(0.2 * np.sin(1e7 * x.sum())), 3, {}),
    "noisy": (lambda x, rng: normal(x, 1, 0.1) + rng.normal(-0.125, 0.5), 1, {"noisy": True}),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_surrogate_is_right_on_an_awkward_peak(name):
    density, dim, options = AWKWARD[name]
    found = in_box(density, dim, **options).evidence("surrogate", **QUIET)
    assert_log_z(found, -dim * math.log(10), max_error=0.021)


@pytest.mark.parametrize("floor", [-1e30, np.finfo(float).min])
def test_a_huge_negative_number_is_searched_past_as_minus_infinity_is(floor):
    def fenced(outside):
        return in_box(lambda x: normal(x, 3, 0.03) if np.abs(x - 3).max() < 1 else outside, 2)

    found, usual = (fenced(x).evidence("surrogate", **QUIET) for x in (floor, -np.inf))
    assert_log_z(found, -2 * math.log(10), max_error=0.021)
    assert (found.log_z, found.n_evals) == (usual.log_z, usual.n_evals)


def test_a_search_that_finds_only_such_a_number_says_so():
    with pytest.raises(mp.ModelError, match=r"No start point.*-1e\+30.*init="):
        in_box(lambda x: -1e30, 2).fit("kmc", **QUIET)


def test_a_black_box_gets_no_value_that_its_prior_rules_out():
    seen = []

    @mp.model
    def rate():
        x = mp.sample("x", mp.LogNormal(0, 1))
        mp.factor("box", mp.blackbox(lambda x: seen.append(x) or -x)(x))

    found = rate().evidence("surrogate", **QUIET)
    assert np.abs(np.log(seen)).max() < 12 and len(seen) <= found.n_evals
    assert found.log_lik == pytest.approx(-found.points["x"])


def test_a_finished_evidence_is_extended_to_a_smaller_error(tmp_path):
    box, path = Counted(AWKWARD["on a wall"][0]), tmp_path / "run.ckpt"
    loose = in_box(box, 2).evidence("surrogate", tolerance=0.1, checkpoint=path, **QUIET)
    tight = in_box(box, 2).evidence("surrogate", tolerance=0.012, checkpoint=path, **QUIET)
    assert loose.n_evals < tight.n_evals and box.calls <= tight.n_evals + 2
    assert_log_z(tight, -2 * math.log(10), max_error=0.012)


def test_a_search_that_had_too_few_calls_is_made_afresh_under_a_larger_budget(tmp_path):
    box, saved = Counted(ridge), {"checkpoint": tmp_path / "run.ckpt", **QUIET}
    with pytest.warns(mp.InferenceWarning):
        assert not in_box(box, 3).evidence("surrogate", max_evals=60, **saved).converged
    found = in_box(box, 3).evidence("surrogate", max_evals=8000, **saved)
    assert_log_z(found, -3 * math.log(10), max_error=0.03)
    assert box.calls - 2 <= found.n_evals <= 8000
    assert found.log_lik == pytest.approx([ridge(x) for x in found.points["x"]])


@too_short
@cut_short
@pytest.mark.parametrize("method", ["kmc", "surrogate"])
def test_neither_an_executor_nor_an_interrupt_changes_the_result(method, tmp_path):
    def run(stop_at=None, **settings):
        model = in_box(Counted(lambda x: normal(x, 1, 0.1) - x[0] ** 4, stop_at), 2)
        return model.fit(method, max_evals=2000, **settings, **QUIET)

    whole = run()
    assert whole.n_evals <= 2000
    with ThreadPoolExecutor(3) as pool:
        assert np.array_equal(run(executor=pool)["x"], whole["x"])
    with pytest.raises(KeyboardInterrupt):
        run(stop_at=600, checkpoint=tmp_path / "run.ckpt")
    resumed = run(checkpoint=tmp_path / "run.ckpt")
    assert np.array_equal(resumed["x"], whole["x"]) and resumed.n_evals == whole.n_evals


def test_screening_by_a_wrong_surrogate_leaves_a_sum_unbiased():
    rng = np.random.default_rng(0)
    terms = rng.exponential(size=200)
    promise = np.where(terms > 2, -np.inf, -3 * terms)
    choices = (screen(promise, 20, rng) for _ in range(2000))
    sums = np.array([np.sum(terms[chosen] / chances) for chosen, chances in choices])
    assert_mean(sums[None] / terms.sum(), 1, max_error=0.01)


def test_the_mixture_has_the_density_of_its_draws_and_follows_a_bend():
    rng = np.random.default_rng(0)

    def banana(count):
        along, across = rng.standard_normal((2, count))
        return np.column_stack([along, along**2 + 0.2 * across])

    mixture = fit_mixture(banana(900), np.ones(900), np.arange(900) % 3 == 0, np.eye(2))
    x = mixture.draw(40_000, rng)
    log_p = -(x[:, 0] ** 2 + ((x[:, 1] - x[:, 0] ** 2) / 0.2) ** 2) / 2 - math.log(0.4 * math.pi)
    assert_mean(np.exp(log_p - mixture.log_density(x))[None], 1, max_error=0.006)
