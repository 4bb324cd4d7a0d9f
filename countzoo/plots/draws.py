"""The spread of each parameter over bootstrap replicates or posterior draws."""

from typing import Any

import numpy as np

from countzoo.plots.canvas import BLUE, ORANGE, Figure, canvas, plain

_MOST = 12


def parameters(result: Any) -> Figure:
    """Histograms of a bootstrap's replicates around the estimate, or of a posterior's chains, one line each."""
    table = result.params.iloc[:, -_MOST:]
    columns = min(4, table.shape[1])
    rows = -(-table.shape[1] // columns)
    figure, axes = canvas(rows, columns, size=(8, 0.4 + 1.9 * rows))
    for panel, (name, column) in zip(axes, table.items(), strict=False):
        values = column.to_numpy()
        finite = values[np.isfinite(values)]
        edges = np.histogram_bin_edges(finite.clip(*np.quantile(finite, [0.001, 0.999])) if len(finite) else [0], 25)
        if hasattr(result, "fit"):
            panel.hist(finite, edges, color=BLUE, alpha=0.7)
            panel.axvline(result.fit.params[name], color=ORANGE)
        else:
            for chain in np.split(values, result.settings["chains"]):
                panel.hist(chain, edges, histtype="step")
        panel.set(title=plain(name), yticks=[])
        panel.locator_params(axis="x", nbins=4)
        panel.spines["left"].set_visible(False)
    for panel in axes[table.shape[1] :]:
        panel.set_axis_off()
    return figure
