"""Statistics of spikes, which return arrays, and figures, which take and return matplotlib axes."""

from snnlab.analysis.activity import Activity, LayerActivity
from snnlab.analysis.cost import Cost, count_operations
from snnlab.analysis.figures import (
    plot_confusion,
    plot_labels,
    plot_weight_history,
    plot_weights,
    plot_weights_against_delays,
)
from snnlab.analysis.representation import dissimilarity, plot_dissimilarity
from snnlab.analysis.statistics import cross_correlogram, intervals, joint_psth, moving_rate, psth
from snnlab.analysis.train_figures import (
    plot_correlogram,
    plot_intervals,
    plot_joint_psth,
    plot_membrane,
    plot_psth,
    plot_raster,
    plot_rate,
    plot_rate_map,
)

__all__ = [
    "Activity",
    "Cost",
    "LayerActivity",
    "count_operations",
    "cross_correlogram",
    "dissimilarity",
    "intervals",
    "joint_psth",
    "moving_rate",
    "plot_confusion",
    "plot_correlogram",
    "plot_dissimilarity",
    "plot_intervals",
    "plot_joint_psth",
    "plot_labels",
    "plot_membrane",
    "plot_psth",
    "plot_raster",
    "plot_rate",
    "plot_rate_map",
    "plot_weight_history",
    "plot_weights",
    "plot_weights_against_delays",
    "psth",
]
