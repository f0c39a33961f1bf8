"""The checks of a fit find what its summary shows, and give only advice that fits the case."""

import warnings

import numpy as np
import pytest
from inference.running.toys import schools
from results.chains import autoregressive

import minippl as mp
from minippl.results import findings, health, wording
from minippl.results.description import Description
from minippl.results.findings import ChainsFarBelow, Cluster, HighRhat, LowEss
from minippl.results.fit import Fit

LINE = "theta = mu + tau * raw"
CENTRED = Description(latents=("tau", "theta"), centred={"theta": (("tau",), LINE)})


def examine(x, unconstrained=None, **stats):
    return health.examine({"x": x}, stats, Description(latents=("x",)), unconstrained)


def found(kind, report):
    return next((finding for finding in report.findings if isinstance(finding, kind)), None)


def said(report, *more):
    return " ".join(wording.warnings([*report.findings, *more]))


def test_sound_chains_have_no_finding():
    x = autoregressive(0.2, (4, 1000, 50))
    report, table = examine(x), Fit(draws={"x": x}).summary()
    assert report.findings == () and not report.more_draws_could_help and report.shortfall() == 1
    assert report.worst_rhat == table["r_hat"].max()
    assert report.least_ess == table[["ess_bulk", "ess_tail"]].min().min()
    assert report.shortfall(ess=4 * report.least_ess) >= 4


@pytest.mark.parametrize("fault", ["shift", "scale", "drift", "sticky", "heavy shift", "discrete"])
def test_a_fit_warns_exactly_when_the_diagnostics_of_its_summary_fail(fault):
    failures = 0
    for seed, size in enumerate(np.linspace(0, 1, 60)):
        x = autoregressive(0.6 + 0.3 * size if fault == "sticky" else 0.2, seed=seed)
        if fault == "heavy shift":
            x /= autoregressive(0, seed=100 + seed)
        x[0] += size * {"shift": 0.6, "heavy shift": 1.5, "discrete": 1}.get(fault, 0)
        x[0] *= 1 + size * (fault == "scale")
        x += size * np.linspace(0, 1, 1000) * (fault == "drift")
        x = (x > 1).astype(int) if fault == "discrete" else x
        row = Fit(draws={"x": x}).summary().loc["x"]
        unmixed, scarce = row["r_hat"] > 1.01, row[["ess_bulk", "ess_tail"]].min() < 400
        message = said(examine(x))
        assert ("R-hat" in message, "ESS" in message) == (unmixed, scarce)
        failures += unmixed or scarce
    assert 10 <= failures <= 50


def test_real_fits_warn_exactly_when_their_summaries_fail():
    outcomes = set()
    for draws in (30, 60, 100, 150, 200, 300, 500, 1000):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", mp.InferenceWarning)
            fit = schools().fit(seed=1, draws=draws)
        table, message = fit.summary(), " ".join(str(warning.message) for warning in caught)
        fails = table["r_hat"].max() > 1.01, table[["ess_bulk", "ess_tail"]].min().min() < 400
        assert ("R-hat" in message, "ESS" in message) == fails
        outcomes.add(any(fails))
    assert outcomes == {True, False}


def test_one_bad_element_of_a_large_deterministic_is_named_by_its_labels():
    derived = autoregressive(0, (4, 1000, 2, 150))
    derived[2, :, 1, 67] += 0.5
    description = Description(
        latents=("x",), dims={"d": ("side", "k")}, coords={"side": np.array(["left", "right"])}
    )
    draws = {"x": autoregressive(0), "none": np.empty((4, 1000, 0)), "d": derived}
    report = health.examine(draws, {}, description)
    assert found(HighRhat, report).count == 1
    assert "R-hat is above 1.01 for d[right, 67] (1.0" in said(report)


@pytest.mark.parametrize("rho", [0.9, 0.98, 0.995])
def test_slow_chains_are_told_a_length_that_is_enough(rho):
    enough = 0
    for seed in range(10):
        report = examine(autoregressive(rho, seed=seed))
        assert report.more_draws_could_help
        longer = examine(autoregressive(rho, (4, round(1000 * report.shortfall())), seed=seed))
        enough += not longer.findings
    assert enough >= 6


def two_modes(drop, width=1.0, dim=3):
    """Chains 1 and 3 are in another mode, whose peak is `drop` lower."""
    z, other = autoregressive(0.3, (4, 1000, dim)), np.array([0, 1, 0, 1])[:, None]
    x = np.where(other[..., None], 20 * width + width * z, z)
    return examine(x, x, lp=-0.5 * (z**2).sum(axis=2) - drop * other)


def test_chains_in_equal_modes_are_not_told_to_run_longer():
    report = two_modes(drop=0)
    assert found(HighRhat, report).separated and not found(ChainsFarBelow, report)
    assert not report.more_draws_could_help
    assert "several modes" in said(report) and "draws=" not in said(report)


def test_chains_in_a_mode_without_mass_are_named():
    report = two_modes(drop=120)
    below = found(ChainsFarBelow, report)
    assert below.chains == (1, 3) and below.best in (0, 2) and not report.more_draws_could_help
    assert "Chains 1 and 3 lie far below the others in log density, by 120" in said(report)
    assert "init=" in said(report) and "draws=" not in said(report)


def test_chains_in_a_low_but_broad_mode_are_not_written_off():
    report = two_modes(drop=10 * np.log(100), width=100, dim=10)
    assert not found(ChainsFarBelow, report).negligible and "init=" not in said(report)


def test_a_chain_that_is_still_climbing_is_told_to_warm_up_for_longer():
    x = autoregressive(0.3)
    x[2] += np.linspace(20, 10, 1000)
    message = said(examine(x, x[..., None], lp=-0.5 * x**2))
    assert "Chain 2 lies far below" in message and "longer warmup=" in message


def test_a_chain_that_never_moved_is_reported():
    x = autoregressive(0, (4, 1000, 2))
    x[1] = x[1, 0]
    assert "Chain 1 never moved" in said(examine(x)) and not examine(x).more_draws_could_help
    assert "Chains 0, 1, 2 and 3 never moved" in said(examine(np.full((4, 1000), 0.1)))


def test_a_discrete_variable_may_keep_one_value_but_not_one_for_each_chain():
    assert examine(np.ones((4, 1000), int)).findings == ()
    assert found(HighRhat, examine(np.repeat(np.arange(4)[:, None] % 2, 1000, axis=1))).separated


def test_too_few_draws_are_reported_and_none_are_not():
    assert "too few draws" in said(examine(autoregressive(0, (4, 3))))
    assert examine(np.empty((4, 0))).findings == ()


def test_divergences_are_placed_among_the_variables():
    x = autoregressive(0, (4, 1000, 5))
    report = examine(x, diverging=x[..., 3] > 2.3)
    assert report.findings[0].clusters == (Cluster("x", "x[3]", at_low_end=False),)
    assert "They gather where x[3] is large. Try target_accept" in said(report)


def test_only_many_divergences_make_more_draws_useless():
    x = autoregressive(0.9)
    few, many = (examine(x, diverging=x > cut) for cut in (2.8, 1.5))
    assert found(LowEss, few) and few.more_draws_could_help and not many.more_draws_could_help
    assert "draws=" in said(few) and "draws=" not in said(many)


@pytest.mark.parametrize("transported", [None, False, True])
def test_a_rewrite_is_advised_only_if_the_sampler_kept_the_centred_coordinates(transported):
    draws = {"tau": autoregressive(0), "theta": autoregressive(0, seed=1)}
    energy = autoregressive(0.2)
    energy[3] = autoregressive(0.95)[3]
    stats = {"diverging": draws["tau"] < -2, "energy": energy}
    if transported is not None:
        stats["transported"] = np.full((4, 1000), transported)
    diverged, slow = wording.warnings(health.examine(draws, stats, CENTRED).findings)
    assert "tau is small" in diverged and slow.startswith("Chain 3 explored the energy slowly")
    assert diverged.endswith(f"non-centred form:\n    {LINE}") == (not transported)
    assert ("non-centred" in slow) == (not transported)


CAUSES = [
    findings.WrongGradient(("x",), 1.0, 2.0, black_box=True),
    findings.NanGradient(("x",)),
    findings.FailedEvaluations(("solves failed",)),
    findings.Wall(is_nan=False, explanation=""),
]


@pytest.mark.parametrize("cause", CAUSES, ids=lambda cause: type(cause).__name__)
def test_a_cause_comes_first_and_replaces_the_advice_on_steps(cause):
    x = autoregressive(0)
    report = examine(x, diverging=x > 2)
    assert said(report, cause).startswith(wording.warnings([cause])[0])
    assert "target_accept" in said(report) and "target_accept" not in said(report, cause)


def test_a_centred_hierarchy_is_shown_its_non_centred_line():
    with pytest.warns(mp.InferenceWarning):
        fit = schools(centred=True).fit(seed=1, draws=1000, transport=False)
    (advice,) = [message for message in fit.warnings if "forms a funnel with 'tau'" in message]
    assert 'theta = mp.deterministic("theta", mu + tau * mp.sample("theta_raw"' in advice


@pytest.mark.parametrize("slow", ["tau", "theta"])
def test_without_divergences_a_funnel_is_blamed_only_if_its_scale_is_slow(slow):
    draws = {"tau": autoregressive(0), "theta": autoregressive(0, (4, 1000, 3), seed=1)}
    draws[slow].reshape(4, 1000, -1)[..., 0] = autoregressive(0.95)
    assert (LINE in said(health.examine(draws, {}, CENTRED))) == (slow == "tau")
    assert LINE not in said(health.examine(draws, {"transported": np.ones((4, 1000))}, CENTRED))


def test_a_latent_that_no_chain_moves_is_named_unless_its_support_fixes_it():
    moving = np.random.default_rng(1).normal(size=(4, 1000))
    draws = {"fast": moving, "slow": np.ones((4, 1000))}
    described = Description(latents=("fast", "slow"))
    (finding,) = health.examine(draws, {}, described, np.stack([*draws.values()], axis=-1)).findings
    assert finding.labels == ("slow",)
    assert wording.warnings([finding])[0].startswith("slow never moved")
    assert not health.examine(draws, {}, described, moving[..., None]).findings
