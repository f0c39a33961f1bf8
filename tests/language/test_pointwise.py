"""Each observation's log likelihood, for the fitted data and for others."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import minippl as mp

RNG = np.random.default_rng(1)
W = np.array([0.2, 0.5, 0.9])


def fit_of(model, **draws):
    """A fit of one chain with exactly these draws."""
    own = {name: np.asarray(values)[None] for name, values in draws.items()}
    return mp.Fit(draws=own, description=model.description, predictor=model.predictor)


def left_out(states, log_prior, log_terms):
    """By brute force: the density of each observation given the others."""
    prior = np.array([log_prior(z) for z in states])
    terms = np.array([np.ravel(log_terms(z)) for z in states])
    whole = special.logsumexp(prior + terms.sum(axis=1))
    rest = [np.delete(terms, k, axis=1).sum(axis=1) for k in range(terms.shape[1])]
    return whole - special.logsumexp(prior + np.array(rest), axis=1)


@mp.model
def groups(table, labelled=True):
    code, labels = pd.factorize(table["group"])
    size = {"dims": {"group": labels}} if labelled else {"shape": len(labels)}
    level = mp.sample("level", mp.Normal(1, 2), **size)
    mp.observe("y", mp.Normal(level[code], 1), table["y"])


def table(group, y):
    return pd.DataFrame({"group": list(group), "y": y})


def test_held_out_groups_are_matched_by_label_and_new_ones_drawn():
    levels = RNG.normal([-5, 5], size=(4000, 2))
    fit = fit_of(groups(table("ab", [-5, 5])), level=levels)
    terms = fit.log_likelihood(groups(table("bca", [5, 2, -4])))["y"][0]
    assert terms[:, [2, 0]] == pytest.approx(stats.norm.logpdf([-4, 5], levels))
    new = np.exp(terms[:, 1])
    error = new.std() / np.sqrt(len(new))
    assert abs(new.mean() - stats.norm.pdf(2, 1, np.sqrt(5))) < 4 * error < 0.01


def test_draws_that_predict_refuses_are_refused():
    fit = fit_of(groups(table("ab", [0, 1]), False), level=np.zeros((3, 2)))
    with pytest.raises(mp.ModelError, match=r"fitted with the shape \(2,\)"):
        fit.log_likelihood(groups(table("abc", [0, 1, 2]), False))
    with pytest.raises(mp.ModelError, match="has none of them"):
        fit.log_likelihood(mp.model(lambda: mp.sample("other", mp.Normal(0, 1)))())


def test_a_held_out_value_outside_a_latent_support_is_impossible():
    @mp.model
    def bounded(y):
        mp.observe("y", mp.Uniform(0, mp.sample("top", mp.Exponential(1))), y)

    terms = fit_of(bounded([1.0]), top=[2.0, 4.0]).log_likelihood(bounded([1.0, 3.0]))["y"][0]
    assert np.exp(terms) == pytest.approx(np.array([[0.5, 0], [0.25, 0.25]]))


@pytest.mark.parametrize("mixed", [False, True])
def test_an_invalid_parameter_rules_out_its_own_row_alone(mixed):
    @mp.model
    def spreading(x):
        scale = 1 + mp.sample("b", mp.Normal(0, 1)) * x
        mixture = mp.Mixture([0.5, 0.5], mp.Normal(0, scale[:, None] * np.ones(2)))
        mp.observe("y", mixture if mixed else mp.Normal(0, scale), 0 * x)

    fit = fit_of(spreading(np.zeros(2)), b=[1.0])
    terms = fit.log_likelihood(spreading(np.array([1.0, -3.0, 0.0])))["y"][0, 0]
    assert terms == pytest.approx([stats.norm.logpdf(0, 0, 2), -np.inf, stats.norm.logpdf(0)])


@mp.model
def two_kinds(y, rows=None, scale=0.7):
    size = {"shape": len(y)} if rows is None else {"dims": {"row": rows}}
    z = mp.sample("z", mp.Bernoulli(mp.sample("w", mp.Beta(2, 2))), **size)
    mp.observe("y", mp.Normal(4 * z - 2, scale), y)


def mixture(y, scale=0.7):
    parts = [stats.norm.logpdf(y, mean, scale) for mean in (-2, 2)]
    return np.logaddexp(np.log1p(-W)[:, None] + parts[0], np.log(W)[:, None] + parts[1])


@pytest.mark.parametrize("y", [[-2.0, 0.1, 1.5], [2.0, 1.0, -3.0], [0.3], [0.0, 1, 2, 3]])
def test_a_label_for_each_row_gives_the_terms_of_a_mixture(y):
    fit = fit_of(two_kinds([-2.0, 0.1, 1.5]), w=W, z=np.ones((3, 3)))
    assert fit.log_likelihood(two_kinds(y))["y"][0] == pytest.approx(mixture(y))


def test_rows_that_are_only_numbered_are_not_taken_for_the_fitted_ones():
    fit = fit_of(two_kinds([2.0, -2.0, 0.0], range(3)), w=W, z=np.ones((3, 3)))
    terms = fit.log_likelihood(two_kinds([0.5, 1.0], range(2)))["y"]
    assert terms[0] == pytest.approx(mixture([0.5, 1.0]))


def test_components_far_apart_lose_no_digits():
    y = [-2.0, 2.0]
    fit = fit_of(two_kinds(y, scale=1e-9), w=W, z=np.ones((3, 2)))
    assert fit.log_likelihood()["y"][0] == pytest.approx(mixture(y, 1e-9))


def test_new_rows_are_summed_and_rows_that_were_fitted_keep_their_draws():
    fit = fit_of(two_kinds([2.0, -2.0], ["a", "b"]), w=W, z=[[1, 0]] * 3)
    y = [0.5, 1.0]
    assert fit.log_likelihood(two_kinds(y, ["c", "d"]))["y"][0] == pytest.approx(mixture(y))
    again = fit.log_likelihood(two_kinds(y, ["b", "a"]))["y"][0, 0]
    assert again == pytest.approx(stats.norm.logpdf(y, [-2, 2], 0.7))


def test_repeated_visits_are_each_given_the_others():
    seen = np.array([[0, 0, 1], [0, 0, 0], [1, 1, 0]])

    @mp.model
    def occupancy():
        z = mp.sample("z", mp.Bernoulli(0.6), shape=3)
        mp.observe("seen", mp.Bernoulli(z[:, None] * mp.sample("p", mp.Beta(1, 1))), seen)

    exact = left_out(
        [np.array(z) for z in itertools.product([0, 1], repeat=3)],
        lambda z: stats.bernoulli.logpmf(z, 0.6).sum(),
        lambda z: stats.bernoulli.logpmf(seen, 0.3 * z[:, None]),
    )
    terms = fit_of(occupancy(), p=[0.3], z=[[1, 0, 1]]).log_likelihood()["seen"]
    assert terms[0, 0] == pytest.approx(exact.reshape(3, 3))


def test_a_change_point_is_summed_for_its_own_data_and_kept_for_later_ones():
    @mp.model
    def changing(t, y):
        when = mp.sample("when", mp.DiscreteUniform(0, 6))
        mp.observe("y", mp.Normal(np.where(t < when, 0, mp.sample("b", mp.Normal(0, 1))), 1), y)

    t, y = np.arange(6), np.array([0.1, -0.4, 0.9, 2.2, 1.7, 2.0])
    fit = fit_of(changing(t, y), b=[2.0], when=[3])
    exact = left_out(range(7), lambda k: 0.0, lambda k: stats.norm.logpdf(y, 2.0 * (t >= k)))
    assert fit.log_likelihood()["y"][0, 0] == pytest.approx(exact)
    held_out = fit.log_likelihood(changing(np.array([4]), [1.0]))["y"]
    assert held_out[0, 0] == pytest.approx(stats.norm.logpdf(1, 2))


def test_labels_below_a_summed_switch_and_two_outcomes_of_each():
    y, k = np.array([0.2, 1.5, -0.7]), np.array([1, 0, 3])

    @mp.model
    def nested():
        z = mp.sample("z", mp.Bernoulli(0.2 + 0.5 * mp.sample("on", mp.Bernoulli(0.4))), shape=3)
        mp.observe("y", mp.Normal(z, 1), y)
        mp.observe("k", mp.Poisson(1 + z), k)

    exact = left_out(
        [np.array(z) for z in itertools.product([0, 1], repeat=4)],
        lambda z: stats.bernoulli.logpmf(z, [0.4, *[0.2 + 0.5 * z[0]] * 3]).sum(),
        lambda z: [stats.norm.logpdf(y, z[1:]), stats.poisson.logpmf(k, 1 + z[1:])],
    )
    terms = fit_of(nested(), on=[0], z=[[0, 0, 0]]).log_likelihood()
    assert np.ravel([terms["y"], terms["k"]]) == pytest.approx(exact)


@mp.model
def chain(y):
    z = 0
    for t, value in enumerate(y):
        z = mp.sample(f"z{t}", mp.Bernoulli(0.2 + 0.6 * z))
        mp.observe(f"y{t}", mp.Normal(z, 1), value)


def test_a_chain_of_states_is_summed_whole():
    y = np.array([0.1, 1.3, 0.8, -0.5])
    exact = left_out(
        [np.array(z) for z in itertools.product([0, 1], repeat=4)],
        lambda z: stats.bernoulli.logpmf(z, 0.2 + 0.6 * np.r_[0, z[:-1]]).sum(),
        lambda z: stats.norm.logpdf(y, z),
    )
    terms = fit_of(chain(y), **{f"z{t}": [0] for t in range(4)}).log_likelihood()
    assert np.ravel(list(terms.values())) == pytest.approx(exact)


def test_a_long_chain_is_summed_between_the_neighbours_draws():
    terms = fit_of(chain(np.ones(30)), **{f"z{t}": [0] for t in range(30)}).log_likelihood()
    weights = np.array([0.8 * 0.8, 0.2 * 0.2])
    assert np.exp(terms["y7"]) == pytest.approx(stats.norm.pdf(1, [0, 1]) @ weights / weights.sum())


def test_the_likelihoods_factors_are_included_and_the_priors_are_not():
    @mp.model
    def lifetimes():
        rate = mp.sample("rate", mp.Gamma(2, 2))
        mp.factor("tilt", -rate, prior=True)
        mp.observe("seen", mp.Exponential(rate), [1.0, 2.0])
        mp.factor("censored", mp.Exponential(rate).log_sf(np.array([4.0, 5.0])))
        mp.factor("boxed", mp.blackbox(lambda rate: -(rate**2))(rate))
        mp.observe("residual", mp.Normal(0, 1), np.array([1.0, 3.0]) - rate)

    with pytest.warns(mp.InferenceWarning, match="3 more calls"):
        terms = fit_of(lifetimes(), rate=W).log_likelihood()
    assert list(terms) == ["seen", "censored", "boxed", "residual"]
    assert terms["censored"][0] == pytest.approx(-np.outer(W, [4, 5]))
    assert terms["boxed"][0] == pytest.approx(-(W**2))
    assert terms["residual"][0] == pytest.approx(stats.norm.logpdf([1, 3], W[:, None]))


def test_a_factor_that_adds_up_rows_with_labels_comes_apart():
    y = np.array([-2.0, 0.1])

    @mp.model
    def by_factor():
        z = mp.sample("z", mp.Bernoulli(mp.sample("w", mp.Beta(2, 2))), shape=2)
        mp.factor("y", np.sum(mp.Normal(4 * z - 2, 0.7).log_prob(y)))

    terms = fit_of(by_factor(), w=W, z=np.ones((3, 2))).log_likelihood()["y"]
    assert terms[0] == pytest.approx(mixture(y))


def test_a_branch_scores_only_the_sites_that_it_reaches():
    @mp.model
    def branching():
        x = mp.sample("x", mp.Normal(0, 1))
        mp.observe("y", mp.Normal(1 if x > 0 else -1, 1), 1.0)
        if x < 0:
            mp.factor("penalty", x)

    with pytest.warns(mp.InferenceWarning, match="A Python branch"):
        terms = fit_of(branching(), x=[1.0, -2.0, 3.0]).log_likelihood()
    assert terms["y"][0] == pytest.approx(stats.norm.logpdf(1, [1, -1, 1]))
    assert terms["penalty"][0].tolist() == [0, -2, 0]
