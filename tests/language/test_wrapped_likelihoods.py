"""Functions and priors that were written for other samplers work unchanged."""

import multiprocessing
import os
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import minippl as mp
from minippl.distributions import from_scipy

QUICK = {"seed": 1, "progress": False, "n_live": 60}
FROZEN = [
    *[getattr(stats, x)(0.5, 2) for x in ("cauchy", "gumbel_r", "laplace", "levy", "logistic")],
    *[getattr(stats, x)(0.5, 2) for x in ("norm", "uniform", "expon", "halfcauchy", "halfnorm")],
    *[getattr(stats, x)(0.5, 2) for x in ("rayleigh", "arcsine")],
    *[getattr(stats, x)(3, 0.5, 2) for x in ("exponnorm", "skewnorm", "t", "chi2", "erlang")],
    *[getattr(stats, x)(3, scale=2) for x in ("fisk", "gamma", "invgamma", "invgauss", "lomax")],
    *[getattr(stats, x)(3, -1, 2) for x in ("invweibull", "lognorm", "pareto", "weibull_min")],
    *[getattr(stats, x)(2, 5, 1, 3) for x in ("loguniform", "reciprocal", "beta", "f")],
    *[stats.truncnorm(-1, np.inf, loc=1, scale=3), stats.triang(c=0.3), stats.powerlaw(3)],
    *[stats.bernoulli(0.3), stats.betabinom(9, 2, 3), stats.binom(9, 0.3), stats.nbinom(4, 0.3)],
    *[stats.poisson(mu=3), stats.randint(2, 9)],
]


@pytest.mark.parametrize("frozen", FROZEN, ids=lambda x: x.dist.name)
def test_a_frozen_scipy_distribution_keeps_its_density(frozen):
    x, ours = frozen.ppf([0.001, 0.3, 0.8, 0.999]), from_scipy.as_distribution(frozen)
    expected = frozen.logpmf(x) if ours.discrete else frozen.logpdf(x)
    assert ours.log_prob(x) == pytest.approx(expected, rel=1e-8, abs=1e-10)
    assert ours.log_prob(frozen.support()[0] - 1) == -np.inf


def test_scipy_priors_work_in_a_model_and_an_unknown_one_is_refused():
    model = mp.model(lambda dist: mp.sample("x", dist))
    assert model(stats.gamma(2, 1)).log_prob({"x": 3}) == pytest.approx(stats.gamma.logpdf(3, 2, 1))
    with pytest.raises(mp.ModelError, match=r"In 'x': SciPy's rice has no equivalent"):
        model(stats.rice(1))


def peak(theta):
    return stats.norm.logpdf(0) * 2 - 0.5 * np.sum((theta - np.array([1, -1])) ** 2, axis=-1)


def in_place(u):
    u[:] = 16 * u - 8


@pytest.mark.parametrize(
    ("loglike", "prior", "options"),
    [
        (peak, {"a": mp.Uniform(-8, 8), "b": stats.uniform(-8, 16)}, {"periodic": ["b"]}),
        (peak, in_place, {"names": ["a", "b"], "periodic": [0]}),
        (peak, lambda u: 16 * u[:, :2] - 8, {"names": ["a", "b"], "vectorized": True}),
        (
            lambda p: peak(np.stack([p["a"], p["b"] + p["c"] - 3], axis=-1)),
            {"a": mp.Uniform(-8, 8), "c": 3, "b": mp.Uniform(-8, 8)},
            {"as_dict": True, "vectorized": True},
        ),
    ],
)
def test_each_form_of_prior_gives_the_evidence(loglike, prior, options):
    found = mp.from_likelihood(loglike, prior, **options).evidence(**QUICK)
    assert abs(found.log_z + np.log(256)) < 4 * found.log_z_err < 0.2
    assert abs(found.fit["b"].mean() + 1) < 4 / np.sqrt(found.fit.sample_size)


def test_a_bare_fit_of_a_black_box_starts_from_the_prior_unless_chains_are_asked_for():
    model = mp.from_likelihood(lambda x: -(x[:, 0] ** 2), {"a": mp.Normal(0, 1)}, vectorized=True)
    assert model.fit(seed=1, progress=False).method == "nested"
    assert model.fit(seed=1, progress=False, chains=2, draws=500).method == "kmc"


def test_any_scipy_prior_works_through_its_quantiles():
    target = mp.from_likelihood(peak, {"a": stats.rice(1), "b": mp.Normal(0, 2)}).target()
    values = target.prior_transform([0.3, 0.5])
    assert [values["a"], values["b"]] == pytest.approx([stats.rice.ppf(0.3, 1), 0])


def test_a_bare_fit_samples_an_emcee_function_with_arguments_and_blobs():
    def log_prob(theta, shift):
        return peak(theta - shift), theta.sum()

    walkers = 500 + np.random.default_rng(0).normal(size=(8, 2))
    shape = {"lp": (), "total": ()}
    model = mp.from_log_prob(log_prob, walkers, names=["a", "b"], args=(500,), shape=shape)
    fit = model.fit(seed=1, progress=False, chains=2, draws=400)
    assert fit.method == "kmc"
    assert abs(fit["a"].mean() - 501) < 4 * fit.summary().loc["a", "mcse_mean"] < 0.25
    assert fit["total"] == pytest.approx(fit["a"] + fit["b"])
    plain = mp.from_log_prob(log_prob, [1, -1], args=(0,))
    assert plain.log_prob({"theta": [1, -1]}) == pytest.approx(-np.log(2 * np.pi))
    with pytest.raises(mp.ModelError, match="improper prior"):
        plain.evidence()


@pytest.mark.parametrize(
    ("prior", "options", "message"),
    [
        (in_place, {}, "needs names"),
        (in_place, {"names": ["a"], "ndim": 2}, "2 parameters, but 1 names"),
        ([mp.Normal(0, 1)], {}, "must be a dict"),
        ({"a": mp.Normal(0, 1)}, {"periodic": ["a"]}, "needs a uniform prior"),
        ({"a": (0, 1)}, {}, "For a range write mp.Uniform"),
        ({"a": stats.gamma}, {}, "give a family its parameters"),
        ({"a": stats.rice(1), "v": mp.Normal(np.zeros(2), 1)}, {}, "Split 'v'"),
        (lambda u: None, {"ndim": 2}, "returned None"),
        (lambda u: u[:1], {"ndim": 2}, "gave 1 numbers for 2"),
        (lambda u, width: u * width, {"ndim": 2}, "functools.partial"),
        ({"a": mp.Normal(0, 1)}, {"blob": True}, "declare them"),
        ({"a": mp.Normal(0, 1)}, {"shape": {"s8": (), "logl": ()}}, "Put 'logl' first"),
        ({"a": mp.Normal(0, 1)}, {"vectorised": True}, "Did you mean 'vectorized'"),
    ],
)
def test_bad_arguments_are_refused(prior, options, message):
    with pytest.raises(mp.ModelError, match=message):
        mp.from_likelihood(peak, prior, **options)


def test_a_function_of_a_dict_that_gets_a_vector_is_told_the_way_out():
    with pytest.raises(mp.ModelError, match="pass as_dict=True"):
        mp.from_likelihood(lambda p: p["a"], {"a": mp.Normal(0, 1)}).log_prob({"a": 0})


def test_integers_in_a_dict_arrive_as_integers():
    prior = {"k": stats.randint(0, 3), "n": 2, "table": np.array([[1.0, 2, 3], [4, 5, 6]])}
    model = mp.from_likelihood(lambda p: p["table"][p["n"] - 1, p["k"]], prior, as_dict=True)
    assert model.log_prob({"k": 2}) == pytest.approx(6 - np.log(3))


def test_a_prior_of_nautilus_and_a_transform_to_a_dict_name_their_parameters():
    own = SimpleNamespace(keys=["a", "c"], dists=[stats.norm(), 3.0], unit_to_dictionary=None)
    model = mp.from_likelihood(lambda p: p["a"] * p["c"], own)
    assert model.log_prob({"a": 1}) == pytest.approx(3 + stats.norm.logpdf(1))
    model = mp.from_likelihood(np.sum, lambda u: {"a": 2 * u[0], "twice": 4 * u[0]}, ndim=1)
    assert model.target().prior_transform([0.25])["twice"] == 1


def test_a_fixed_value_takes_no_dimension_beside_a_prior_with_quantiles_alone():
    histogram = stats.rv_histogram(([1.0], [2.0, 4.0]))
    target = mp.from_likelihood(lambda x: x[0] - x[1], {"c": 10, "a": histogram}).target()
    assert target.log_likelihood([0.25]) == pytest.approx(7.5)


@pytest.mark.parametrize("outside", [-np.inf, (-np.inf, None), {"lp": -np.inf}])
def test_blobs_may_be_missing_where_the_density_is_zero(outside):
    def log_prob(x):
        return outside if x[0] < 0 else (-x[0], x)

    model = mp.from_log_prob(log_prob, [1], shape={"lp": (), "copy": 1})
    assert [model.log_prob({"theta": [x]}) for x in (-1, 2)] == [-np.inf, -2]


def test_a_batch_for_emcee_has_a_tuple_for_each_point():
    def log_prob(points, shift):
        return [(-x[0], x[0] + shift) for x in points]

    shape, points = {"lp": (), "moved": ()}, np.array([[1.0], [2.0]])
    model = mp.from_log_prob(log_prob, [1], shape=shape, vectorized=True, args=np.array([5]))
    assert model.target().bind("logp").batch(points)[:, 0].tolist() == [-1, -2]
    assert model.target().constrain(points)["moved"].tolist() == [6, 7]


@pytest.mark.parametrize("aux", [lambda x: 2 * x[0], lambda x: {"double": 2 * x[0]}])
def test_value_and_gradient_with_auxiliary_results_as_jax_gives_them(aux):
    def both(x):
        return (-(x @ x), aux(x)), -2 * x

    target = mp.from_log_prob(both, [0, 0], grad=True, shape={"lp": (), "double": ()}).target()
    value, slopes = target.logp_and_grad([1.0, 2.0])
    assert (value, *slopes, target.constrain([1.0, 2.0])["double"]) == (-5, -2, -4, 2)


def test_labelled_walkers_go_by_their_labels():
    table = pd.DataFrame({"a": [1.0, 2.0], "b": [3.0, 4.0]})
    assert mp.from_log_prob(peak, table, names=["b", "a"]).starts[1] == {"a": 2, "b": 4}
    assert mp.from_log_prob(peak, table.iloc[0]).starts == [{"a": 1, "b": 3}]
    with pytest.raises(mp.ModelError, match="Unknown label of init 'c'"):
        mp.from_log_prob(peak, table, names=["a", "c"])


def test_a_walker_outside_the_support_gives_way_to_the_next():
    model = mp.from_log_prob(lambda x: 0.0 if 0 < x[0] < 9 else -np.inf, [[-1], [-2], [5]])
    with pytest.warns(mp.InferenceWarning, match="too few"):
        fit = model.fit("rwmh", chains=1, warmup=0, draws=1, scale=1e-9, seed=1, progress=False)
    assert fit["theta"].item() == pytest.approx(5)


def test_start_values_that_are_only_derived_are_not_ignored_in_silence():
    model = mp.from_likelihood(peak, in_place, names=["a", "b"])
    with pytest.warns(mp.InferenceWarning) as caught:
        model.fit("rwmh", init={"a": 1}, chains=1, draws=10, warmup=0, progress=False)
    assert "init= has no effect" in str(caught[0].message)


def test_workers_pass_a_vectorized_function_whole_batches():
    sizes = []

    def loglike(x):
        sizes.append(len(x))
        return peak(x)

    prior = {"a": mp.Uniform(-8, 8), "b": mp.Uniform(-8, 8)}
    with ThreadPoolExecutor(2) as pool:
        found = mp.from_likelihood(loglike, prior, vectorized=True).evidence(executor=pool, **QUICK)
    assert len(sizes) < found.n_evals / 4


def two_results(x):
    return {"logl": -0.5 * (x**2).sum(-1), "double": 2 * x}


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize(
    ("function", "grad"),
    [
        (two_results, "autograd"),
        (two_results, lambda x: {"logl": -x}),
        (lambda x: (two_results(x), {"logl": -x}), True),
    ],
)
def test_named_results_with_each_kind_of_gradient(function, grad, vectorized):
    shape, prior = {"logl": (), "double": 2}, {"x": mp.Normal(np.zeros(2), 1)}
    model = mp.from_likelihood(function, prior, shape=shape, grad=grad, vectorized=vectorized)
    x = np.array([[1.0, 2.0], [0.5, -3.0], [0.0, 1.0]])
    assert model.target().bind("logp_and_grad").batch(x)[:, 1:] == pytest.approx(-2 * x)
    assert model.target().constrain(x)["double"] == pytest.approx(2 * x)


def test_value_and_gradient_take_one_call_and_a_missing_result_is_named():
    calls = []

    def both(p):
        calls.append(p)
        return -(p["a"] ** 2), {"a": -2 * p["a"]}

    target = mp.from_likelihood(both, {"a": mp.Flat()}, grad=True, as_dict=True).target()
    assert target.logp_and_grad([3.0])[1] == pytest.approx([-6])
    assert len(calls) == 1
    model = mp.from_likelihood(two_results, {"x": mp.Flat()}, shape={"logl": (), "sigma8": ()})
    with pytest.raises(mp.ModelError, match="gave None as its value for 'sigma8'"):
        model.log_prob({"x": 1.0})


def test_a_vectorized_function_gives_the_same_run_in_far_fewer_calls():
    sizes = []

    def batched(theta):
        sizes.append(len(theta))
        return peak(theta)

    prior = {"a": mp.Normal(0, 3), "b": mp.Normal(0, 3)}
    one, many = (
        mp.from_likelihood(f, prior, vectorized=f is batched).evidence(**QUICK)
        for f in (peak, batched)
    )
    assert many.log_z == pytest.approx(one.log_z, rel=1e-12)
    assert 10 * len(sizes) < sum(sizes) == many.n_evals == one.n_evals


def test_a_batch_passes_through_chained_boxes_and_loses_only_the_points_at_fault():
    @mp.blackbox(shape=((), ()), vectorized=True, reject=ValueError)
    def roots(x):
        if (x < 0).any():
            raise ValueError
        return np.sqrt(x), -np.sqrt(x)

    @mp.model
    def chained():
        x = mp.blackbox(lambda x: np.nan if x == 7 else x)(mp.sample("x", mp.Flat()))
        mp.factor("y", mp.blackbox(np.negative, vectorized=True)(roots(x)[0]))

    function = chained().target().bind("logp")
    out = function.batch(np.array([[4.0], [-1.0], [7.0], [9.0]]))
    assert out[:, 0].tolist() == [-2, -np.inf, -np.inf, -3]
    assert list(function.events.values()) == [1, 1]


def test_a_pool_and_a_number_of_workers_give_the_same_result_and_a_death_is_reported():
    prior = {"a": mp.Normal(0, 3), "b": mp.Normal(0, 3)}
    model = mp.from_likelihood(lambda theta: -theta @ theta, prior)
    expected = model.evidence(**QUICK).log_z
    assert model.evidence(executor=1, **QUICK).log_z == expected
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert model.evidence(executor=pool, **QUICK).log_z == expected
        with pytest.raises(mp.ModelError, match="ended abruptly, with exit status 3"):
            mp.from_likelihood(lambda _: os._exit(3), prior).evidence(executor=pool, **QUICK)
    with pytest.raises(mp.ModelError, match="the pool is closed"):
        model.evidence(executor=pool, **QUICK)
