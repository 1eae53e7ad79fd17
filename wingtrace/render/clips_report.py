"""The page that compares the classes found for clips with their folders."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from wingtrace.render import page
from wingtrace.render.confusion import draw_confusion
from wingtrace.render.figures import figure_bytes


def clips_report(figures: Mapping[str, Any], doubts: Sequence[str]) -> str:
    counts, names = np.array(figures["confusion"]), [own["name"] for own in figures["behaviors"]]
    side = min(3 + 0.35 * len(names), 10)
    figure = Figure((side + 1, side), layout="constrained")
    axes = figure.subplots()
    draw_confusion(axes, counts / np.maximum(counts.sum(axis=1, keepdims=True), 1), names)
    axes.set(ylabel="labelled", xlabel="found")
    rates = [
        [b["name"], b["clips"], f"{b['rate']:.1%}"] for b in figures["behaviors"] if b["clips"]
    ]
    wrong = [
        [own["clip"], own["behavior"], own["found"]]
        for own in figures["results"]
        if own["behavior"] != own["found"]
    ]
    return page.page(
        "Clips",
        f"{figures['title']}; {figures['clips']} clips",
        doubts,
        page.section(
            "Recognition",
            f"The overall rate is {figures['overall_rate']:.1%}, and the mean of the classes' "
            f"rates (the mean diagonal) is {figures['mean_diagonal']:.1%}.",
            page.row(
                [
                    page.image(figure_bytes(figure), "The confusion matrix"),
                    page.table(["Behaviour", "Clips", "Right"], rates),
                ]
            ),
        ),
        page.section(
            "Mistakes",
            "Look at these: some may be in the wrong folder." if wrong else "There are none.",
            page.table(["Clip", "Labelled", "Found"], wrong) if wrong else "",
        ),
    )
