"""Pictures of results and models. Each function returns a matplotlib ``Figure``."""

from minippl.results.plots.chains import plot_trace, plot_trajectories
from minippl.results.plots.corner import plot_corner
from minippl.results.plots.evidence import plot_comparison, plot_nested_run
from minippl.results.plots.graph import plot_graph
from minippl.results.plots.intervals import plot_band, plot_forest
from minippl.results.plots.predictive import plot_predictive

__all__ = [
    "plot_band",
    "plot_comparison",
    "plot_corner",
    "plot_forest",
    "plot_graph",
    "plot_nested_run",
    "plot_predictive",
    "plot_trace",
    "plot_trajectories",
]
