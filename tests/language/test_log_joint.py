"""The density that a model defines, on each scale, and what `Model` and `Target` say about it."""

import pickle

import numpy as np
import pytest
from checks import assert_log_z, assert_mean
from oracles import assert_close, finite_differences
from scipy import stats

import minippl as mp
from minippl.backends.native import compiling

Y, SIGMA = np.array([2.8, 0.8, -0.3, 0.7, -0.1, 0.1]), np.array([1.5, 1, 1.6, 1.1, 0.9, 1.1])


@mp.model
def hierarchy(y, sigma=SIGMA, prior_scale=5):
    mu = mp.sample("mu", mp.Normal(0, prior_scale))
    tau = mp.sample("tau", mp.HalfCauchy(5))
    z = mp.sample("z", mp.Normal(0, 1), shape=len(y))
    theta = mp.deterministic("theta", mu + tau * z)
    mp.observe("y", mp.Normal(theta, sigma), y)


@mp.model
def nested_bounds(y=None):
    a = mp.sample("a", mp.Uniform(0, 1))
    b = mp.sample("b", mp.Uniform(0, a))
    if y is not None:
        mp.observe("y", mp.Normal(b, 0.1), y)


def test_log_prob_keeps_every_constant():
    z = np.linspace(-1, 1, 6)
    exact = (
        stats.norm(0, 5).logpdf(1)
        + stats.halfcauchy(0, 5).logpdf(2)
        + stats.norm.logpdf(z).sum()
        + stats.norm(1 + 2 * z, SIGMA).logpdf(Y).sum()
    )
    assert hierarchy(Y).log_prob({"mu": 1, "tau": 2, "z": z}) == pytest.approx(exact, rel=1e-13)


def test_log_prob_is_minus_infinity_outside_the_support():
    assert hierarchy(Y).log_prob({"mu": 1, "tau": -2, "z": 0}) == -np.inf
    assert nested_bounds().log_prob({"a": 0.3, "b": 0.4}) == -np.inf


@pytest.mark.parametrize(
    ("values", "phrase"),
    [
        ({"mu": 0, "z": 0}, "No value was given for 'tau'"),
        ({"mu": 0, "tua": 1, "z": 0}, "Did you mean 'tau'"),
        ({"mu": 0, "tau": 1, "z": [0, 1]}, r"'z' has the shape \(6,\), not \(2,\)"),
    ],
)
def test_log_prob_refuses_wrong_values(values, phrase):
    with pytest.raises(mp.ModelError, match=phrase):
        hierarchy(Y).log_prob(values)


@pytest.mark.parametrize("backend", ["native", "autograd"])
def test_target_adds_the_jacobian_of_a_latent_bound(backend):
    model, x = nested_bounds(0.9), np.array([0.3, -0.8])
    target = model.target(backend)
    jacobian = finite_differences(lambda x: np.array(list(target.constrain(x).values())), x)
    log_det = np.linalg.slogdet(jacobian)[1]
    assert target.logp(x) == pytest.approx(model.log_prob(target.constrain(x)) + log_det, abs=1e-8)
    assert target.log_jacobian(x) == pytest.approx(log_det, abs=1e-8)
    assert_close(target.logp_and_grad(x)[1], finite_differences(target.logp, x), 1e-7)
    assert_close(target.unconstrain(target.constrain(x)), x, 1e-13)


def test_a_latent_bound_moves():
    prior, model = nested_bounds().fit(seed=1, draws=2000), nested_bounds(0.9)
    assert_mean(prior["a"], 0.5, 0.01)
    assert_mean(prior["b"], 0.25, 0.01)
    fit = model.fit(seed=1, draws=2000)
    assert (fit["b"] < fit["a"]).all()
    assert_mean(fit["a"], 0.905517, 0.003)
    assert_mean(fit["b"], 0.818554, 0.003)
    assert_log_z(model.evidence(seed=1), -2.123310)


SHIFT = 0.0


@mp.model
def one_observation(y):
    mp.observe("y", mp.Normal(mp.sample("mu", mp.Normal(0, 1)), 1), y + SHIFT)


def test_new_data_are_never_answered_from_a_cache(monkeypatch):
    y = np.array([2.0])
    model = one_observation(y)
    first = model.fit(seed=1)
    y[0] = -4
    in_place, anew = one_observation(y), one_observation(np.array([-4.0]))
    monkeypatch.setitem(globals(), "SHIFT", -6.0)
    for changed in in_place, anew, one_observation(np.array([2.0])):
        assert_mean(changed.fit(seed=1)["mu"], -2, 0.03)
    assert_mean(first["mu"], 1, 0.03)
    assert first.description.observed["y"].tolist() == [2]
    assert np.array_equal(model.fit(seed=1)["mu"], first["mu"])


@pytest.mark.parametrize("backend", ["native", "autograd"])
def test_a_branch_that_is_not_taken_sends_no_nan(backend):
    @mp.model
    def root():
        x = mp.sample("x", mp.Flat())
        mp.factor("f", np.where(x > 0, np.sqrt(x), 0))

    @mp.model
    def zero_or_log_normal(y):
        mu = mp.sample("mu", mp.Flat())
        positive = np.log(0.7) + mp.Normal(mu, 1).log_prob(np.log(y)) - np.log(y)
        mp.factor("y", np.where(y == 0, np.log(0.3), positive))

    assert root().target(backend).logp_and_grad([-1.0])[1] == [0]
    assert root().target(backend).logp_and_grad([4.0])[1] == [0.25]
    with np.errstate(divide="ignore"):
        model = zero_or_log_normal(np.array([0.0, 2.0]))
    value, slope = model.target(backend).logp_and_grad([0.0])
    assert (value, slope[0]) == pytest.approx((-3.412960, 0.693147), abs=1e-6)


def test_an_invalid_latent_parameter_gives_zero_density():
    @mp.model
    def careless():
        mp.observe("y", mp.Poisson(mp.sample("rate", mp.Normal(1, 1))), [0, 0])

    assert careless().target().logp([-0.5]) == -np.inf


def test_new_data_of_the_same_shape_compile_nothing():
    hierarchy(Y).target()
    compiled = compiling._compile.cache_info().misses
    other = hierarchy(Y[::-1] + 0.123, SIGMA * 1.7)
    assert other.target().logp_and_grad(np.zeros(8))[0] == pytest.approx(
        other.target("autograd").logp(np.zeros(8)), rel=1e-13
    )
    assert compiling._compile.cache_info().misses == compiled


def test_a_target_survives_pickling_however_long_its_graph():
    @mp.model
    def chain():
        level = rate = mp.sample("rate", mp.Beta(2, 2))
        for _ in range(1500):
            level = np.cos(level * rate)
        mp.observe("y", mp.Normal(level, 1), 0.3)

    target = chain().target()
    copy = pickle.loads(pickle.dumps(target))
    assert copy.logp([0.2]) == target.logp([0.2])
    assert copy.fingerprint() == target.fingerprint()


def test_the_fingerprint_names_what_changed():
    base = hierarchy(Y).target().fingerprint()

    def changed(model):
        return {key for key, digest in model.target().fingerprint().items() if digest != base[key]}

    assert changed(hierarchy(Y.copy())) == set()
    assert changed(hierarchy(Y, prior_scale=4)) == {"the prior of 'mu'"}
    assert changed(hierarchy(Y, SIGMA + 1e-6)) == {"the likelihood of 'y'"}
    assert "the data of 'y'" in changed(hierarchy(np.nextafter(Y, 9)))


def test_graph_of_named_variables():
    graph = hierarchy(Y).graph
    assert set(graph.edges) == {("mu", "theta"), ("tau", "theta"), ("z", "theta"), ("theta", "y")}
    assert [graph.nodes[x]["kind"] for x in ("mu", "theta", "y")] == [
        "latent",
        "deterministic",
        "observed",
    ]
    assert set(nested_bounds(0.5).graph.edges) == {("a", "b"), ("b", "y")}


def test_variables_with_no_elements_and_models_with_no_latents():
    @mp.model
    def planets(count):
        size = mp.sample("size", mp.HalfNormal(1), shape=count)
        mp.observe("y", mp.Normal(np.sum(size), 1), [1.0])
        mp.observe("nothing", mp.Normal(0, 1), np.zeros(0))

    assert planets(0).target().dim == 0
    assert_log_z(planets(0).evidence(seed=1), stats.norm.logpdf(1))
    assert planets(0).prior_predictive(5)["size"].shape == (5, 0)


def test_a_model_inside_a_model_is_a_function():
    @mp.model
    def twice():
        one_observation(1.0)
        mp.factor("extra", -1.5)

    assert twice().log_prob({"mu": 0.2}) == pytest.approx(
        one_observation(1.0).log_prob({"mu": 0.2}) - 1.5
    )


def test_names_stay_text_in_html():
    model = mp.model(lambda: mp.sample("<b>x</b>", mp.Normal(0, 1)))()
    assert "&lt;b&gt;x" in model._repr_html_()
    assert "<b>x</b>" in repr(model)
