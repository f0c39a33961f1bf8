"""Seeds, lengths, budgets, start points and the checks of arguments."""

import dataclasses
import io
import itertools

import numpy as np
import pytest
from inference.running.marks import cut_short, may_diverge, too_short
from inference.running.toys import (
    WALK,
    Counted,
    assert_same_draws,
    normal_target,
    output_of,
    schools,
    simulated,
    standard_normal,
    walk,
)

import minippl as mp
from minippl.inference.function_target import FunctionTarget
from minippl.inference.running import progress, session, values
from minippl.inference.running import state as chain_state
from minippl.inference.running.api import run_evidence, run_fit

pytestmark = too_short


def variant(**changes):
    """The name of a changed copy of the toy sampler."""
    return mp.register_engine(dataclasses.replace(WALK, name="variant", **changes)).name


@pytest.mark.parametrize("seed", [1, None])
def test_chains_differ_and_the_recorded_seed_repeats_them(seed):
    before = np.random.get_state()
    fit = walk(seed=seed)
    assert all(not np.array_equal(a, b) for a, b in itertools.combinations(fit["x"], 2))
    np.testing.assert_equal(np.random.get_state(), before)
    np.random.random()
    assert_same_draws(walk(seed=fit.seed), fit)
    assert not np.array_equal(walk(seed=None)["x"], fit["x"])


@may_diverge
def test_the_number_of_cores_and_of_other_chains_does_not_matter(monkeypatch):
    model, fits = schools(), []
    for cores in (1, 3):
        monkeypatch.setattr(session, "available_cores", lambda cores=cores: cores)
        fits.append(model.fit(seed=5))
    assert_same_draws(*fits)
    np.testing.assert_array_equal(model.fit(seed=5, chains=2)["mu"], fits[0]["mu"][:2])


def test_a_large_fit_has_the_same_values_and_holds_its_unbounded_latents_once(monkeypatch):
    @mp.model
    def mixed():
        mp.sample("scale", mp.HalfNormal(1))
        table = mp.sample("table", mp.Normal(0, 1), shape=(2, 3))
        mp.deterministic("shifted", table[0] + mp.sample("label", mp.Bernoulli(0.5)))

    settings = {"method": WALK.name, "scale": 0.3, "warmup": 0, "draws": 50, "seed": 1}
    whole = mixed().fit(**settings)
    monkeypatch.setattr(values, "_PIECE_BYTES", 1000)
    fit = mixed().fit(**settings)
    assert_same_draws(fit, whole)
    assert [name for name in fit if np.shares_memory(fit[name], fit.unconstrained)] == ["table"]

    bounded = normal_target()
    bounded.constrain = lambda x, rng=None: {"x": np.minimum(x, 2.0)}
    fit = walk(bounded, draws=1000)
    assert fit["x"].max() == 2 < fit.unconstrained.max()


def test_a_run_that_is_cut_short_keeps_the_latest_of_a_large_warm_up(monkeypatch):
    settings = {"chains": 1, "warmup": 5000, "max_evals": 3001}
    target = normal_target(expensive=True)
    with pytest.raises(mp.ModelError, match="ran out in warm-up") as whole:
        walk(target, **settings)
    monkeypatch.setattr(chain_state, "_MOST_WARMUP_BYTES", 8 * 500)
    with pytest.raises(mp.ModelError, match="ran out in warm-up") as bounded:
        walk(target, **settings)
    (everything,), (latest,) = (x.value.fit.warmup_draws["x"] for x in (whole, bounded))
    assert len(everything) == 3000 and 400 <= len(latest) <= 500
    np.testing.assert_array_equal(latest, everything[-len(latest) :])


def test_a_generator_serves_as_a_seed():
    assert_same_draws(*(walk(seed=np.random.default_rng(3)) for _ in range(2)))


def test_warm_up_is_dropped_the_rest_is_thinned_and_every_call_is_counted():
    density = Counted()
    fit = walk(normal_target(density), chains=3, warmup=75, draws=130, thin=7)
    assert fit["x"].shape == fit.unconstrained.shape == (3, 130, 1)
    np.testing.assert_array_equal(fit.stats["count"], np.tile(75 + 7 * np.arange(1, 131), (3, 1)))
    assert fit.n_evals == density.calls == 3 * (1 + 75 + 7 * 130)
    assert list(fit.timings) == ["compile", "warmup", "sampling"]
    assert fit.complete and not fit.ragged and not fit.warmup_draws


@pytest.mark.parametrize("end", [3, 1500])
def test_an_engine_may_move_the_end_of_a_default_warm_up(end):
    def advance(chain, state, n):
        block = WALK.advance(chain, state, n)
        return block | {"tune": block["count"] <= end}

    fit = walk(method=variant(advance=advance), warmup=None, chains=1)
    np.testing.assert_array_equal(fit.stats["count"][0], end + np.arange(1, 101))
    assert fit.n_evals == 1 + end + 100


@may_diverge
def test_thinning_hides_no_divergence():
    def advance(chain, state, n):
        block = WALK.advance(chain, state, n)
        return block | {"diverging": np.isin(block["count"], [5, 21, 64, 70, 71, 500])}

    fit = walk(method=variant(advance=advance), chains=1, thin=10)
    assert list(np.flatnonzero(fit.stats["diverging"][0])) == [0, 4, 5, 47]


@pytest.mark.parametrize("method", ["nuts", "hmc", "rwmh", "nested"])
@cut_short
def test_max_evals_is_never_passed_and_is_nearly_all_used(method):
    density = Counted()
    target = FunctionTarget(1, density, np.negative, density, lambda u: 10 * u - 5, expensive=True)
    lengths = {} if method == "nested" else {"warmup": 30, "draws": 5000}
    fit = run_fit(target, method=method, max_evals=1500, seed=1, **lengths)
    assert 1200 < fit.n_evals == density.calls <= 1500
    if lengths:  # nested sampling plans for its budget, and finishes within it
        assert not fit.complete and "max_evals=1500" in fit.warnings[0]


@cut_short
@may_diverge
def test_a_budget_ends_a_compiled_run_at_the_same_draw_as_a_longer_run_passes():
    model = schools()
    short = model.fit(seed=1, warmup=100, draws=1000, max_evals=8000)
    full = model.fit(seed=1, warmup=100, draws=1000)
    assert short.n_evals == 8000
    for chain, whole in zip(short.ragged["mu"], full["mu"], strict=True):
        np.testing.assert_array_equal(chain, whole[: len(chain)])


def test_a_budget_that_sets_the_length_leaves_calls_to_find_a_wrong_gradient(monkeypatch):
    # Halved steps are retraced, and a point that is met again would cost the black box no call.
    monkeypatch.setattr("minippl.language.box_memory._RECENT_BYTES", 0)
    density = Counted()
    model = simulated(density, grad=lambda x: -20 * x)
    with pytest.warns(mp.InferenceWarning) as seen:
        fit = model.fit(seed=1, chains=1, warmup=20, max_evals=8000)
    assert "gradient is wrong" in str(seen[0].message) and fit.shape[1] < 1000
    assert fit.n_evals == density.calls <= 8000


def test_a_budget_that_ends_in_warm_up_is_an_error():
    with pytest.raises(mp.ModelError, match="max_evals=40 ran out in warm-up"):
        walk(max_evals=40)


def test_init_sets_each_chain_and_is_left_unchanged():
    starts = [{"x": np.array([value])} for value in (-300.0, 300.0)]
    fit = walk(init=starts, chains=2, warmup=0, draws=5)
    assert (fit["x"][0] < -280).all() and (fit["x"][1] > 280).all()
    assert [start["x"][0] for start in starts] == [-300, 300]


def test_start_points_come_from_the_prior_when_the_default_ones_fail():
    @mp.model
    def far():
        x = mp.sample("x", mp.Normal(5000, 10))
        mp.factor("f", mp.blackbox(lambda x: 0.0 if x > 4000 else -np.inf)(x))

    assert (far().fit("toy-walk", draws=10, warmup=0, seed=1)["x"] > 4900).all()


def test_the_cause_is_named_when_no_start_can_work():
    @mp.model
    def outside():
        mp.observe("y", mp.Uniform(0, 5 * mp.sample("a", mp.Uniform(0, 1))), [1.0, 7.0])

    @mp.model
    def negative_scale():
        mp.observe("y", mp.Normal(mp.sample("a", mp.Normal(0, 1)), -1.0), 0.0)

    @mp.model
    def kinked():
        mp.sample("a", mp.Normal(0, 1))
        b = mp.sample("b", mp.Normal(0, 1))
        mp.factor("f", mp.blackbox(lambda b: 0.0, grad=lambda b: np.nan)(b))

    for model, words in [
        (outside, ["'y'", "7", "position 1"]),
        (negative_scale, ["'y'", "scale", "-1"]),
        (kinked, ["gradient", "b"]),
    ]:
        with pytest.raises(mp.ModelError) as caught:
            model().fit(seed=1)
        assert all(word in str(caught.value) for word in words), caught.value


def test_an_impossible_init_is_not_replaced_in_silence():
    density = Counted()
    target = normal_target(lambda x: density(x) if x[0] < 9 else density(x) - np.inf)
    with pytest.raises(mp.ModelError, match="cannot start at the values given in init="):
        walk(target, init={"x": 10.0})
    assert density.calls == 1


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"options": {"scael": 1}}, "Did you mean 'scale'"),
        ({"options": {"chain": 2}}, "Did you mean 'chains'"),
        ({"options": {"tune": 2}}, "Did you mean 'warmup'"),
        ({"options": {"scale": -1}}, "cannot use scale=-1: scale must be positive"),
        ({"method": "nut"}, "Did you mean 'nuts'"),
        ({"chains": 0}, "chains must be a whole number of at least 1, not 0"),
        ({"draws": 10.5}, "draws must be"),
        ({"warmup": float("nan")}, "warmup must be"),
        ({"thin": True}, "thin must be"),
        ({"draws": 10**13}, "draws of 'x', of shape .1,., and the rest would take"),
        ({"seed": "a"}, "seed must be"),
        ({"max_evals": 0}, "max_evals must be"),
        ({"init": 3}, "init must be a dict"),
        ({"init": [{"x": 0}]}, "1 entries for 4 chains"),
        ({"init": {"z": 0}}, "Unknown variable 'z'"),
        ({"executor": "threads"}, "executor must be"),
        ({"checkpoint": True}, "checkpoint must be the path"),
        ({"checkpoint_every": -1}, "checkpoint_every must be"),
        ({"method": "nested"}, "runs no Markov chains, so warmup= does not apply"),
    ],
)
def test_a_bad_argument_is_refused_before_any_call(settings, message):
    density = Counted()
    with pytest.raises(mp.ModelError, match=message):
        walk(normal_target(density), **settings)
    assert density.calls == 0


def test_an_unsuitable_engine_names_those_that_would_work():
    with pytest.raises(
        mp.ModelError, match=r"needs a gradient(?s:.*)would work:.*'rwmh'"
    ) as caught:
        simulated(standard_normal).fit("nuts")
    assert "'hmc'" not in str(caught.value).partition("would work")[2]
    noisy = normal_target(lambda x, rng: standard_normal(x), noisy=True)
    with pytest.raises(mp.ModelError, match=r"noisy estimate.*would work:.*'toy-walk'"):
        walk(noisy, method=variant(accepts_noise=False))
    with pytest.raises(mp.ModelError, match="gives no evidence"):
        run_evidence(normal_target(), method="rwmh")


def test_a_malformed_block_is_blamed_on_its_engine():
    method = variant(advance=lambda chain, state, n: {"x": np.zeros((n, 1))})
    with pytest.raises(mp.ModelError, match=r"'variant' was asked for.*'n_evals' is missing"):
        walk(method=method)


@pytest.mark.parametrize("warmup", [None, 30])
def test_failures_in_warm_up_are_a_note_and_later_ones_a_warning(warmup):
    def advance(chain, state, n):
        block = WALK.advance(chain, state, n)
        if failures := int(np.isin(block["count"], failing).sum()):
            chain.function("logp").events["solves failed"] += failures
        return block | {"tune": block["count"] <= 30}

    settings = {"method": variant(advance=advance), "warmup": warmup, "chains": 1}
    failing = [2, 30]
    fit = walk(**settings)
    assert fit.notes == ["In warm-up: 2 solves failed."]
    assert_same_draws(fit, walk(warmup=30, chains=1))
    failing.append(31)
    with pytest.warns(mp.InferenceWarning, match="evaluations: 1 solves failed"):
        assert walk(**settings).notes == fit.notes


def test_a_whole_float_will_do_for_any_count():
    settings = {"method": "hmc", "seed": 1, "target_accept": 0.99}
    ints, floats = (
        schools().fit(n_steps=n, draws=n, warmup=10 * n, **settings) for n in (10, 10.0)
    )
    assert_same_draws(ints, floats)
    with pytest.raises(mp.ModelError, match=r"n_steps must be a whole number.* not 10\.5"):
        schools().fit("hmc", n_steps=10.5)


def test_rejected_calls_are_reported_with_their_count():
    rejected = []

    def simulator(x):
        if x[0] > 1:
            rejected.append(x)
            raise ArithmeticError
        return standard_normal(x)

    with pytest.warns(mp.InferenceWarning, match="raised ArithmeticError"):
        fit = simulated(simulator, reject=ArithmeticError).fit("toy-walk", warmup=0, draws=200)
    assert f" {len(rejected)} calls of simulator" in fit.warnings[0]


def test_a_bad_fit_warns_at_the_users_line_and_a_good_one_does_not(recwarn):
    assert schools().fit(seed=1, target_accept=0.95).warnings == []
    assert not recwarn
    with pytest.warns(mp.InferenceWarning, match="never moved") as seen:
        walk(options={"scale": 1e9})
    assert seen[0].filename.endswith("toys.py")


def test_a_warning_that_is_made_an_error_carries_the_fit():
    import warnings

    warnings.simplefilter("error", mp.InferenceWarning)
    with pytest.raises(mp.InferenceWarning) as caught:
        walk()
    assert caught.value.fit["x"].shape == (4, 100, 1)


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_progress_is_a_bar_on_a_terminal_and_quiet_in_a_log(monkeypatch):
    monkeypatch.setattr(progress, "_FIRST_BAR", 0)
    monkeypatch.setattr(progress, "_BAR_EVERY", 0)
    shown = {}
    for name, stream, wanted in [
        ("terminal", Terminal(), True),
        ("switched off", Terminal(), False),
        ("log", io.StringIO(), True),
    ]:
        monkeypatch.setattr("sys.stderr", stream)
        walk(progress=wanted)
        shown[name] = stream.getvalue()
    assert all(part in shown["terminal"] for part in ("\rtoy-walk [", " calls, ", " left"))
    assert "\n" not in shown["terminal"]
    assert shown["switched off"] == shown["log"] == ""


def test_a_long_run_leaves_plain_lines_in_a_log(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_FIRST_LINE", 0)
    monkeypatch.setattr(progress, "_MOST_BETWEEN_LINES", 0)  # or the lines depend on the clock
    walk(progress=True)
    text = capsys.readouterr().err
    assert text.endswith(" left\n") and "\r" not in text


def test_a_plain_fit_and_its_display_import_nothing_slow():
    schools().fit(draws=10)  # the samplers are compiled once, with numba
    script = """
        import sys
        from inference.running.toys import schools
        repr(schools(centred=True).fit(seed=1))
        print(*sorted({"scipy", "pandas", "arviz", "xarray", "matplotlib"} & set(sys.modules)))
    """
    assert output_of(script).strip() == ""
