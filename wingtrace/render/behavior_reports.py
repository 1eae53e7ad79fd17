"""The figures and reports that compare bouts, onsets and the classes of clips with labels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from wingtrace.core.arrays import Floats, Ints
from wingtrace.render import page
from wingtrace.render.colours import KEPT_COLOUR, REJECTED_COLOUR, track_hex
from wingtrace.render.figures import Figure, draw_confusion, escape_math, figure_bytes

Summary = Mapping[str, Any]
_SIGNALS_SHOWN = 12
_RATES = {"precision": "Precision", "recall": "Recall", "f1": "F1", "average_precision": "AP"}


@dataclass(frozen=True)
class Ethogram:
    """One track's bouts: an array (bouts, 2) of first frame and length for each behaviour."""

    name: str
    true: Sequence[Ints]
    found: Sequence[Ints]
    unscored: Ints


def _embed(figure: Figure, description: str) -> str:
    return page.image(figure_bytes(figure), description)


def plot_ethograms(
    ethograms: Sequence[Ethogram], names: Sequence[str], fps: float | None
) -> Figure:
    """A panel for each ethogram, with a lane for each of the named behaviours."""
    figure = Figure((11, len(ethograms) * (0.9 + 0.34 * len(names))), layout="constrained")
    unit, panels = fps or 1, figure.subplots(len(ethograms), squeeze=False)[:, 0]
    for axes, ethogram in zip(panels, ethograms, strict=True):
        unscored = (ethogram.unscored / unit).tolist()
        axes.broken_barh(unscored, (-0.5, len(names)), color="0.92", linewidth=0)
        for lane, (true, found) in enumerate(zip(ethogram.true, ethogram.found, strict=True)):
            for bouts, low, colour in ((true, lane - 0.4, "0.3"), (found, lane, track_hex(lane))):
                axes.broken_barh((bouts / unit).tolist(), (low, 0.36), color=colour, linewidth=0)
        axes.set_yticks(range(len(names)), list(map(escape_math, names)))
        axes.set(ylim=(len(names) - 0.5, -0.5), xlabel="seconds" if fps else "frame", xmargin=0)
        axes.set_title(escape_math(ethogram.name), loc="left", fontsize=10)
    return figure


def plot_predictions(found: pd.DataFrame, scores: pd.DataFrame) -> Figure:
    """Each behaviour's score in the longest track, with its bouts shaded or its onsets marked."""
    if "track" in scores:
        longest = scores["track"].mode()[0]
        found, scores = (t[t["track"] == longest] if "track" in t else t for t in (found, scores))
    names = [name for name in scores if name not in ("frame", "track")]
    figure = Figure((11, 0.7 + 1.0 * len(names)), layout="constrained")
    panels = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
    for lane, (axes, name) in enumerate(zip(panels, names, strict=True)):
        rows, colour = found[found["behavior"] == name], track_hex(lane)
        if "frame" in rows:
            axes.vlines(rows["frame"], 0, 1, color=colour)
        else:
            bouts = np.column_stack([rows["start"], rows["stop"] - rows["start"]])
            axes.broken_barh(bouts.tolist(), (0, 1), color=colour, alpha=0.4, linewidth=0)
        axes.plot(scores["frame"], scores[name], color="0.3", linewidth=0.7)
        axes.set(ylabel=escape_math(name), xmargin=0)
    panels[-1].set_xlabel("frame")
    return figure


def _precision_recall_image(summary: Summary, curves: Sequence[Floats]) -> str:
    figure = Figure((11, 4.4), layout="constrained")
    panels = zip(figure.subplots(1, 2), ("frame", "bout"), strict=True)
    for level, (axes, name) in enumerate(panels):
        for lane, row in enumerate(summary["behaviors"]):
            point = row[f"{name}_recall"], row[f"{name}_precision"]
            axes.plot(
                *point, "o", color=track_hex(lane), label=escape_math(row["name"]), clip_on=False
            )
            if curves:
                precision, recall = curves[lane][:, level].T[:2]
                axes.plot(recall, precision, color=track_hex(lane))
        axes.set(title=f"{name.title()}s", xlabel="recall", ylabel="precision")
        axes.set(xlim=(0, 1), ylim=(0, 1.01))
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right upper", frameon=False)
    return _embed(figure, "Precision against recall")


def _confusion_image(confusion: Summary) -> str:
    names = confusion["classes"]
    figure = Figure((11, min(2.8 + 0.35 * len(names), 6)), layout="constrained")
    sides = (
        ("recall", "mean_diagonal", "labelled", "found"),
        ("precision", "transposed_mean_diagonal", "found", "labelled"),
    )
    for axes, (key, mean, down, across) in zip(figure.subplots(1, 2), sides, strict=True):
        draw_confusion(axes, np.array(confusion[key]), names)
        axes.set(title=f"Mean diagonal {confusion[mean]:.1%}", ylabel=down, xlabel=across)
    return _embed(figure, "The confusion matrix and its transpose")


def _amounts_image(summary: Summary) -> str:
    figure, unit = Figure((11, 4), layout="constrained"), summary["fps"] or 1
    sides = (("bouts", 1, "Bouts"), ("frames", unit, "Seconds" if summary["fps"] else "Frames"))
    for axes, (key, divisor, title) in zip(figure.subplots(1, 2), sides, strict=True):
        for lane, behavior in enumerate(summary["behaviors"]):
            each = [row["behaviors"][behavior["name"]] for row in summary["recordings"]]
            pairs = np.array([[row[f"true_{key}"], row[f"found_{key}"]] for row in each]) / divisor
            axes.plot(*pairs.T, "o", color=track_hex(lane), markersize=4)
        axes.axline((0, 0), slope=1, color="0.6", linewidth=0.8)
        axes.set(title=title, xlabel="labelled", ylabel="found")
    return _embed(figure, "Counts and durations in each recording")


def plot_importance(groups: Mapping[str, Mapping[str, float]]) -> Figure:
    """For each group of behaviours, the shares of the signals that matter most."""
    best = {title: dict(islice(shares.items(), _SIGNALS_SHOWN)) for title, shares in groups.items()}
    figure = Figure((11, sum(1 + 0.24 * len(s) for s in best.values())), layout="constrained")
    panels = figure.subplots(len(best), squeeze=False)[:, 0]
    for axes, (title, shares) in zip(panels, best.items(), strict=True):
        axes.barh(
            list(map(escape_math, shares)), [100 * s for s in shares.values()], color=KEPT_COLOUR
        )
        axes.set(title=escape_math(title), xlabel="share of the model's weight or gain, %")
        axes.invert_yaxis()
    return figure


def _bouts_table(summary: Summary) -> str:
    keys = [
        f"{level}_{name}" for level in ("frame", "bout") for name in ("precision", "recall", "f1")
    ]
    unit, word = (summary["fps"], "Seconds") if summary["fps"] else (1, "Frames")

    def scores(row: Summary) -> list[str]:
        return [f"{row[key]:.3f}".replace("nan", "-") for key in (*keys, "f_star")]

    rows = [
        [
            row["name"],
            *scores(row),
            f"{row['true_bouts']} / {row['found_bouts']}",
            f"{row['true_frames'] / unit:.0f} / {row['found_frames'] / unit:.0f}",
        ]
        for row in summary["behaviors"]
    ]
    header = [key.replace("_", " ").capitalize().replace("f1", "F1") for key in keys]
    return page.table(
        ["Behaviour", *header, "F*", "Bouts labelled / found", f"{word} labelled / found"],
        [*rows, ["mean", *scores(summary), "", ""]],
    )


def behavior_report(
    summary: Summary,
    warnings: Sequence[str],
    ethograms: Sequence[Ethogram],
    curves: Sequence[Floats],
    importance: Mapping[str, Mapping[str, float]],
) -> str:
    names, fps = [row["name"] for row in summary["behaviors"]], summary["fps"]
    parts = [
        page.section(
            "Agreement",
            f"Two bouts match if they share over {summary['overlap']:.0%} of their union. "
            "F* is the harmonic mean of the two F1s.",
            _bouts_table(summary),
        ),
        page.section(
            "Ethograms",
            "Labels are dark, what was found is in colour, and unscored frames are grey.",
            *(_embed(plot_ethograms([e], names, fps), f"Ethogram of {e.name}") for e in ethograms),
        ),
        page.section(
            "Precision and recall",
            "Dots are the result."
            + " Curves put a threshold on the score of each frame, or bout." * bool(curves),
            _precision_recall_image(summary, curves),
        ),
        page.section(
            "Counts and durations",
            "One dot for each behaviour in each recording.",
            _amounts_image(summary),
        ),
    ]
    if summary["confusion"]:
        note = "Each row sums to 100%: recall on the left, precision on the right."
        parts.append(page.section("Confusion", note, _confusion_image(summary["confusion"])))
    if importance:
        note = "Each signal with its derivatives and all of its window features."
        images = (
            _embed(plot_importance({title: shares}), f"The signals that mattered for {title}")
            for title, shares in importance.items()
        )
        parts.append(page.section("The features that mattered", note, *images))
    return page.page(
        "Behaviour", f"{summary['title']}; {summary['frames']} scored frames", warnings, *parts
    )


def _onsets_table(summary: Summary) -> str:
    def rates(row: Summary) -> list[str]:
        return [f"{row[key]:.3f}".replace("nan", "-") for key in _RATES]

    rows = [
        [
            row["name"],
            *rates(row),
            f"{row['labelled']} / {row['found']}",
            f"{row['matching_error']:.0f}",
            f"{row['mean_offset']:+.1f}".replace("+nan", "-"),
        ]
        for row in summary["behaviors"]
    ]
    return page.table(
        ["Behaviour", *_RATES.values(), "Labelled / found", "Matching error", "Mean offset"],
        [*rows, ["all", *rates(summary), "", f"{summary['matching_error']:.0f}", ""]],
    )


def plot_tolerance_curves(summary: Summary) -> Figure:
    """The onsets' rates against the tolerance."""
    figure = Figure((11, 3.2), layout="constrained")
    for axes, (key, title) in zip(figure.subplots(1, 4, sharey=True), _RATES.items(), strict=True):
        for lane, row in enumerate(summary["behaviors"]):
            x, y = ([step[name] for step in row["by_tolerance"]] for name in ("tolerance", key))
            axes.plot(x, y, color=track_hex(lane), label=escape_math(row["name"]))
        axes.axvline(summary["tolerance"], color="0.7", linewidth=0.8)
        axes.set(title=title, xlabel="tolerance, frames", ylim=(0, 1.02), xmargin=0)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right upper", frameon=False)
    return figure


def _offsets_image(behaviors: Sequence[Summary]) -> str:
    rows = -(-len(behaviors) // 3)
    figure = Figure((11, 2.6 * rows), layout="constrained")
    for place, row in enumerate(behaviors, 1):
        axes = figure.add_subplot(rows, min(len(behaviors), 3), place)
        hits, false = (np.array(row["offsets"][key]) for key in ("hits", "false"))
        edges = np.arange(len(hits) + 1) - len(hits) / 2
        axes.stairs(hits + false, edges, fill=True, color=REJECTED_COLOUR)
        axes.stairs(hits, edges, fill=True, color=KEPT_COLOUR)
        axes.set(title=escape_math(row["name"]), xlabel="frames after the label", ylabel="starts")
    return _embed(figure, "The histograms of offsets")


def onsets_report(summary: Summary, warnings: Sequence[str]) -> str:
    return page.page(
        "Onsets",
        f"{summary['title']}; {summary['frames']} scored frames",
        warnings,
        page.section(
            "Agreement",
            f"A start is right within {summary['tolerance']} frames of a label. The matching error "
            "sums those offsets, and the tolerance for each start that is missed or false. AP is "
            "the average precision over all thresholds.",
            _onsets_table(summary),
        ),
        page.section(
            "Tolerance",
            "The same starts, judged more and less strictly.",
            _embed(plot_tolerance_curves(summary), "The rates against the tolerance"),
        ),
        page.section(
            "Offsets",
            "Matched starts are blue. False ones are red, counted from the nearest label.",
            _offsets_image(summary["behaviors"]),
        ),
    )


def plot_clip_confusion(summary: Summary) -> Figure:
    """The share of each class's clips that were taken for each class."""
    counts, names = np.array(summary["confusion"]), [row["name"] for row in summary["behaviors"]]
    side = min(3 + 0.35 * len(names), 10)
    figure = Figure((side + 1, side), layout="constrained")
    axes = figure.subplots()
    draw_confusion(axes, counts / np.maximum(counts.sum(axis=1, keepdims=True), 1), names)
    axes.set(ylabel="labelled", xlabel="found")
    return figure


def clips_report(summary: Summary, warnings: Sequence[str]) -> str:
    rates = [
        [b["name"], b["clips"], f"{b['rate']:.1%}"] for b in summary["behaviors"] if b["clips"]
    ]
    wrong = [
        [row["clip"], row["behavior"], row["found"]]
        for row in summary["results"]
        if row["behavior"] != row["found"]
    ]
    confusion = _embed(plot_clip_confusion(summary), "The confusion matrix")
    recognition = page.section(
        "Recognition",
        f"The overall rate is {summary['overall_rate']:.1%}, and the mean of the classes' rates "
        f"(the mean diagonal) is {summary['mean_diagonal']:.1%}.",
        page.row([confusion, page.table(["Behaviour", "Clips", "Right"], rates)]),
    )
    mistakes = page.section(
        "Mistakes",
        "Look at these: some may be in the wrong folder." if wrong else "There are none.",
        page.table(["Clip", "Labelled", "Found"], wrong) if wrong else "",
    )
    subtitle = f"{summary['title']}; {summary['clips']} clips"
    return page.page("Clips", subtitle, warnings, recognition, mistakes)
