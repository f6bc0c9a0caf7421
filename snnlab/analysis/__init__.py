"""Statistics of spikes, and figures. A figure takes matplotlib axes and returns them."""

from snnlab.analysis.activity import Activity, LayerActivity
from snnlab.analysis.figures import plot_confusion, plot_membrane, plot_raster, plot_weights

__all__ = [
    "Activity",
    "LayerActivity",
    "plot_confusion",
    "plot_membrane",
    "plot_raster",
    "plot_weights",
]
