"""The page that compares found starts with labelled ones."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from wingtrace.render import page
from wingtrace.render.colours import KEPT, REJECTED, track_hex
from wingtrace.render.figures import figure_bytes, literal

Figures = Mapping[str, Any]
_RATES = {"precision": "Precision", "recall": "Recall", "f1": "F1", "average_precision": "AP"}


def _table(figures: Figures) -> str:
    def rates(own: Figures) -> list[str]:
        return [f"{own[key]:.3f}".replace("nan", "-") for key in _RATES]

    rows = [
        [
            own["name"],
            *rates(own),
            f"{own['labelled']} / {own['found']}",
            f"{own['matching_error']:.0f}",
            f"{own['mean_offset']:+.1f}".replace("+nan", "-"),
        ]
        for own in figures["behaviors"]
    ]
    return page.table(
        ["Behaviour", *_RATES.values(), "Labelled / found", "Matching error", "Mean offset"],
        [*rows, ["all", *rates(figures), "", f"{figures['matching_error']:.0f}", ""]],
    )


def _curves(figures: Figures) -> str:
    figure = Figure((11, 3.2), layout="constrained")
    for axes, (key, title) in zip(figure.subplots(1, 4, sharey=True), _RATES.items(), strict=True):
        for lane, own in enumerate(figures["behaviors"]):
            x, y = ([step[name] for step in own["by_tolerance"]] for name in ("tolerance", key))
            axes.plot(x, y, color=track_hex(lane), label=literal(own["name"]))
        axes.axvline(figures["tolerance"], color="0.7", linewidth=0.8)
        axes.set(title=title, xlabel="tolerance, frames", ylim=(0, 1.02), xmargin=0)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right upper", frameon=False)
    return page.image(figure_bytes(figure), "The rates against the tolerance")


def _offsets(behaviors: Sequence[Figures]) -> str:
    rows = -(-len(behaviors) // 3)
    figure = Figure((11, 2.6 * rows), layout="constrained")
    for place, own in enumerate(behaviors, 1):
        axes = figure.add_subplot(rows, min(len(behaviors), 3), place)
        hits, false = (np.array(own["offsets"][key]) for key in ("hits", "false"))
        edges = np.arange(len(hits) + 1) - len(hits) / 2
        axes.stairs(hits + false, edges, fill=True, color=REJECTED)
        axes.stairs(hits, edges, fill=True, color=KEPT)
        axes.set(title=literal(own["name"]), xlabel="frames after the label", ylabel="starts")
    return page.image(figure_bytes(figure), "The histograms of offsets")


def onsets_report(figures: Figures, doubts: Sequence[str]) -> str:
    return page.page(
        "Onsets",
        f"{figures['title']}; {figures['frames']} scored frames",
        doubts,
        page.section(
            "Agreement",
            f"A start is right within {figures['tolerance']} frames of a label. The matching error "
            "sums those offsets, and the tolerance for each start that is missed or false. AP is "
            "the average precision over all thresholds.",
            _table(figures),
        ),
        page.section(
            "Tolerance", "The same starts, judged more and less strictly.", _curves(figures)
        ),
        page.section(
            "Offsets",
            "Matched starts are blue. False ones are red, counted from the nearest label.",
            _offsets(figures["behaviors"]),
        ),
    )
