"""A leaf with its mesh and its error band."""

from __future__ import annotations

from typing import Any

import numpy as np

from symreach.common import hooks
from symreach.plot.axes import axes_for, label
from symreach.plot.labels import text
from symreach.plot.shapes import fill
from symreach.results.leaf import Leaf


@hooks.draw.register(Leaf)
def plot_leaf(leaf: Leaf, *, ax: Any, **style: Any) -> Any:
    """Of two arguments: the triangles, coloured by the thickness of their band."""
    from matplotlib.collections import PolyCollection

    ax, stage = axes_for(ax, 2), leaf._stage
    values, thickness = stage.values[..., leaf._index], stage.thickness[:, leaf._index]
    if len(leaf.arguments) == 2:
        style = {"edgecolor": "white", "linewidth": 0.3, **style}
        mesh = PolyCollection(list(stage.vertices), array=thickness, **style)
        mesh.set_clim(0, leaf.error or 1.0)
        ax.add_collection(mesh)
        ax.autoscale_view()
        ax.figure.colorbar(mesh, ax=ax, label="thickness of the band")
        label(ax, leaf.arguments)
    else:
        x = stage.vertices[..., 0]
        corners = np.stack(
            [np.hstack([x, x[:, ::-1]]), np.hstack([values, values[:, ::-1] + thickness[:, None]])],
            axis=2,
        )
        fill(ax, list(corners), style)
        if leaf.cells <= 200:
            ax.vlines(
                leaf.mesh,
                0,
                1,
                transform=ax.get_xaxis_transform(),
                color="0.85",
                linewidth=0.6,
                zorder=0,
            )
        label(ax, [*leaf.arguments, leaf.expression])
    ax.set_title(text(f"{leaf.expression}: {leaf.cells} cells, error {leaf.error:.3g}"))
    return ax
