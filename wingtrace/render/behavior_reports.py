"""The page that compares bouts with labels: figures, ethograms, curves, and the telling signals.

The page that compares found starts with labelled ones.

The page that compares the classes found for clips with their folders.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from wingtrace.core.arrays import Floats, Ints
from wingtrace.render import page
from wingtrace.render.colours import KEPT, REJECTED, track_hex
from wingtrace.render.figures import Figure, draw_confusion, figure_bytes, literal

Figures = Mapping[str, Any]
_SIGNALS_SHOWN = 12

_RATES = {"precision": "Precision", "recall": "Recall", "f1": "F1", "average_precision": "AP"}


@dataclass(frozen=True)
class Ethogram:
    """Stretches are (n, 2): the first frame and the length. There is one array a behaviour."""

    name: str
    true: Sequence[Ints]
    found: Sequence[Ints]
    unscored: Ints


def _shown(figure: Figure, description: str) -> str:
    return page.image(figure_bytes(figure), description)


def _ethogram(own: Ethogram, names: Sequence[str], fps: float | None) -> str:
    figure = Figure((11, 0.9 + 0.34 * len(names)), layout="constrained")
    axes, unit = figure.subplots(), fps or 1
    axes.broken_barh((own.unscored / unit).tolist(), (-0.5, len(names)), color="0.92", linewidth=0)
    for lane, pair in enumerate(zip(own.true, own.found, strict=True)):
        for bouts, low, colour in zip(pair, (-0.4, 0.0), ("0.3", track_hex(lane)), strict=True):
            axes.broken_barh((bouts / unit).tolist(), (lane + low, 0.36), color=colour, linewidth=0)
    axes.set_yticks(range(len(names)), names)
    axes.set(ylim=(len(names) - 0.5, -0.5), xlabel="seconds" if fps else "frame", xmargin=0)
    axes.set_title(literal(own.name), loc="left", fontsize=10)
    return _shown(figure, f"Ethogram of {own.name}")


def _curves(figures: Figures, curves: Sequence[Floats]) -> str:
    figure = Figure((11, 4.4), layout="constrained")
    for level, (axes, name) in enumerate(
        zip(figure.subplots(1, 2), ("frame", "bout"), strict=True)
    ):
        for lane, own in enumerate(figures["behaviors"]):
            point = own[f"{name}_recall"], own[f"{name}_precision"]
            axes.plot(*point, "o", color=track_hex(lane), label=literal(own["name"]), clip_on=False)
            if curves:
                axes.plot(
                    curves[lane][:, level, 1], curves[lane][:, level, 0], color=track_hex(lane)
                )
        axes.set(
            title=f"{name.title()}s",
            xlabel="recall",
            ylabel="precision",
            xlim=(0, 1),
            ylim=(0, 1.01),
        )
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right upper", frameon=False)
    return _shown(figure, "Precision against recall")


def _confusion(confusion: Figures) -> str:
    names = confusion["classes"]
    figure = Figure((11, min(2.8 + 0.35 * len(names), 6)), layout="constrained")
    sides = (
        ("recall", "mean_diagonal", "labelled", "found"),
        ("precision", "transposed_mean_diagonal", "found", "labelled"),
    )
    for axes, (key, mean, down, across) in zip(figure.subplots(1, 2), sides, strict=True):
        draw_confusion(axes, np.array(confusion[key]), names)
        axes.set(title=f"Mean diagonal {confusion[mean]:.1%}", ylabel=down, xlabel=across)
    return _shown(figure, "The confusion matrix and its transpose")


def _amounts(figures: Figures) -> str:
    figure, unit = Figure((11, 4), layout="constrained"), figures["fps"] or 1
    sides = (("bouts", 1, "Bouts"), ("frames", unit, "Seconds" if figures["fps"] else "Frames"))
    for axes, (key, divisor, title) in zip(figure.subplots(1, 2), sides, strict=True):
        for lane, behavior in enumerate(figures["behaviors"]):
            each = [own["behaviors"][behavior["name"]] for own in figures["recordings"]]
            pairs = np.array([[own[f"true_{key}"], own[f"found_{key}"]] for own in each]) / divisor
            axes.plot(*pairs.T, "o", color=track_hex(lane), markersize=4)
        axes.axline((0, 0), slope=1, color="0.6", linewidth=0.8)
        axes.set(title=title, xlabel="labelled", ylabel="found")
    return _shown(figure, "Counts and durations in each recording")


def _signals(title: str, shares: Mapping[str, float]) -> str:
    best = dict(islice(shares.items(), _SIGNALS_SHOWN))
    figure = Figure((11, 1 + 0.24 * len(best)), layout="constrained")
    axes = figure.subplots()
    axes.barh(list(map(literal, best)), [100 * share for share in best.values()], color=KEPT)
    axes.set(title=literal(title), xlabel="share of the model's weight or gain, %")
    axes.invert_yaxis()
    return _shown(figure, f"The signals that mattered for {title}")


def _table(figures: Figures) -> str:
    keys = [
        f"{level}_{name}" for level in ("frame", "bout") for name in ("precision", "recall", "f1")
    ]
    unit, word = (figures["fps"], "Seconds") if figures["fps"] else (1, "Frames")

    def scores(own: Figures) -> list[str]:
        return [f"{own[key]:.3f}".replace("nan", "-") for key in (*keys, "f_star")]

    rows = [
        [
            own["name"],
            *scores(own),
            f"{own['true_bouts']} / {own['found_bouts']}",
            f"{own['true_frames'] / unit:.0f} / {own['found_frames'] / unit:.0f}",
        ]
        for own in figures["behaviors"]
    ]
    header = [key.replace("_", " ").capitalize().replace("f1", "F1") for key in keys]
    return page.table(
        ["Behaviour", *header, "F*", "Bouts labelled / found", f"{word} labelled / found"],
        [*rows, ["mean", *scores(figures), "", ""]],
    )


def behavior_report(
    figures: Figures,
    doubts: Sequence[str],
    ethograms: Sequence[Ethogram],
    curves: Sequence[Floats],
    importance: Mapping[str, Mapping[str, float]],
) -> str:
    names = [literal(own["name"]) for own in figures["behaviors"]]
    parts = [
        page.section(
            "Agreement",
            f"Two bouts match if they share over {figures['overlap']:.0%} of their union. "
            "F* is the harmonic mean of the two F1s.",
            _table(figures),
        ),
        page.section(
            "Ethograms",
            "Labels are dark, what was found is in colour, and unscored frames are grey.",
            *(_ethogram(own, names, figures["fps"]) for own in ethograms),
        ),
        page.section(
            "Precision and recall",
            "Dots are the result."
            + " Curves put a threshold on the score of each frame, or bout." * bool(curves),
            _curves(figures, curves),
        ),
        page.section(
            "Counts and durations",
            "One dot for each behaviour in each recording.",
            _amounts(figures),
        ),
    ]
    if figures["confusion"]:
        note = "Each row sums to 100%: recall on the left, precision on the right."
        parts.append(page.section("Confusion", note, _confusion(figures["confusion"])))
    if importance:
        note = "Each signal with its derivatives and all of its window features."
        parts.append(
            page.section(
                "The features that mattered", note, *map(_signals, importance, importance.values())
            )
        )
    return page.page(
        "Behaviour", f"{figures['title']}; {figures['frames']} scored frames", doubts, *parts
    )


def _onsets_report_table(figures: Figures) -> str:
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


def _onsets_report_curves(figures: Figures) -> str:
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
            _onsets_report_table(figures),
        ),
        page.section(
            "Tolerance",
            "The same starts, judged more and less strictly.",
            _onsets_report_curves(figures),
        ),
        page.section(
            "Offsets",
            "Matched starts are blue. False ones are red, counted from the nearest label.",
            _offsets(figures["behaviors"]),
        ),
    )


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
