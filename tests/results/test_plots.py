"""Each picture shows the right numbers, and a user's labels stay text."""

import networkx as nx
import numpy as np
import pytest
from inference.running.toys import AWKWARD, average, schools
from results.chains import short_walk, too_short

import minippl as mp

matplotlib = pytest.importorskip("matplotlib")
matplotlib.use("agg")
pyplot = pytest.importorskip("matplotlib.pyplot")
LABELS = [label for label in AWKWARD if label != "東京"] + ["h"]  # the default font lacks it


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def fit():
    return too_short(schools(labels=LABELS, centred=True).fit, seed=1, draws=50)


def texts(figure):
    """Drawing fails if ``$x^$`` is read as mathematics."""
    figure.canvas.draw()
    return {text.get_text().replace("\\$", "$") for text in figure.findobj(matplotlib.text.Text)}


def test_traces_show_each_chain(fit):
    figure = mp.plot_trace(fit, ["tau", "theta[$x^$]"])
    assert {"tau", "theta[$x^$]"} <= texts(figure)
    lines = [line.get_ydata() for ax in figure.axes for line in ax.lines]
    assert all(any(np.array_equal(line, chain) for line in lines) for chain in fit["tau"])


def test_the_predictive_check_shows_the_data_among_replicas(fit):
    figure = mp.plot_predictive(fit, seed=1)
    assert any("y" in text for text in texts(figure)) and len(figure.axes[0].lines) > 50


def test_the_corner_plot_honours_weights():
    evidence = average()
    ax = mp.plot_corner(evidence).axes[0]
    density, edges, _ = ax.patches[0].get_data()
    centres = (edges[1:] + edges[:-1]) / 2
    # The points themselves are uniform on (-5, 5), with a variance of 8.3.
    assert np.average(centres**2, weights=density) == pytest.approx(1, abs=0.15)


def test_the_corner_plot_has_a_panel_for_each_pair_and_says_what_it_leaves_out(fit):
    figure = mp.plot_corner(fit, ["mu", "tau", "theta[$x^$]"])
    assert len(figure.axes) == 6 and "theta[$x^$]" in texts(figure)
    many = mp.Fit(draws={"x": np.random.default_rng(0).normal(size=(1, 30, 9))})
    with pytest.warns(mp.InferenceWarning, match="Only 8 of 9"):
        assert len(mp.plot_corner(many).axes) == 36


def test_the_corner_plot_takes_discrete_and_constant_variables():
    draws = {"k": np.arange(200).reshape(2, 100) % 3, "c": np.ones((2, 100))}
    figure = mp.plot_corner(mp.Fit(draws=draws))
    np.testing.assert_allclose(figure.axes[0].patches[0].get_data()[0], 1 / 3, atol=0.01)


@pytest.mark.parametrize("plot", [mp.plot_trace, mp.plot_corner])
@pytest.mark.parametrize("odd", [np.nan, np.inf])
def test_draws_that_cannot_be_drawn_are_mentioned(plot, odd):
    x = np.random.default_rng(0).normal(size=(2, 100))
    draws = {"x": x, "part": np.where(x < 1, x, odd), "all": np.full_like(x, odd)}
    with pytest.warns(mp.InferenceWarning, match="Some draws of part and all are NaN or infinite"):
        assert "part" in texts(plot(mp.Fit(draws=draws)))


def test_a_nested_run_ends_at_its_evidence_and_models_are_ranked():
    evidences = {"$x^$": schools().evidence(seed=1), "vague": schools(width=500).evidence(seed=1)}
    gathered = mp.plot_nested_run(evidences["vague"]).axes[2].lines[0].get_ydata()
    assert gathered[-1] == pytest.approx(evidences["vague"].log_z, abs=0.5)
    figure = mp.plot_comparison(mp.compare(evidences))
    assert {"$x^$", "vague"} <= texts(figure)
    assert figure.axes[1].patches[0].get_width() > 0.9


def test_trajectories_are_drawn_as_they_were_recorded():
    model = mp.model(lambda: mp.sample("x", mp.Normal(0, 0.1)))()
    fit = too_short(model.fit, "hmc", draws=10, seed=1, record_trajectories=True)
    lines = mp.plot_trajectories(fit, count=5).axes[0].lines
    assert len(lines) == 5
    np.testing.assert_array_equal(
        lines[2].get_xdata(), fit.stats["trajectory_position"][0, 2, :, 0]
    )


def test_the_graph_has_parents_above_their_children():
    graph = nx.relabel_nodes(schools().graph, {"tau": "$x^$"})
    figure = mp.plot_graph(graph)
    assert {"$x^$", "latent", "observed", "deterministic"} <= texts(figure)
    height = {
        text.get_text().replace("\\", ""): text.get_position()[1] for text in figure.axes[0].texts
    }
    assert all(height[parent] > height[child] for parent, child in graph.edges)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: mp.plot_trace(short_walk(), "x[5]"), "Unknown element"),
        (lambda: mp.plot_corner(schools()), "result of model.fit"),
        (lambda: mp.plot_trajectories(short_walk()), "record_trajectories=True"),
        (lambda: mp.plot_nested_run(average()), "nested sampling"),
        (lambda: mp.plot_predictive(short_walk()), "needs observed data"),
        (lambda: mp.plot_comparison([]), "table from mp.compare"),
        (lambda: mp.plot_graph(schools), "bound to its data"),
    ],
)
def test_the_wrong_input_gets_the_way_out(draw, message):
    with pytest.raises(mp.ModelError, match=message):
        draw()
