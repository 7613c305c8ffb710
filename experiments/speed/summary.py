"""The benchmark's results as a table and as a chart."""

import statistics
from collections.abc import Mapping
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments.speed.comparison import CHECKOUT, OURS, PLAIN, TASKS, TUNED
from jaxad.cli.console import aligned

_COLOURS = {OURS: "#1f4e8c", CHECKOUT: "#8fadd4", PLAIN: "#b8bcc2", TUNED: "#7a8089"}
_TITLES = {"train": "training epoch", "score": "scoring"}
_HEADER = ["seconds (range)", "x ours", "a second", "GFLOP/s", "of peak", "compile s", "peak MB"]


def table(results: Mapping[str, Any]) -> str:
    """A block for each method, and what the columns mean."""
    config, machine = results["config"], results["contests"][0]["environment"]
    bits = machine.get("vector_bits")
    blocks = [
        f"{config['dataset']} on {machine['processor']}, {machine['cores']} cores"
        f"{f' with {bits}-bit vectors' if bits else ''};"
        f" jax {machine['versions']['jax']}; median of {config['repeats']} interleaved turns",
        *map(_block, results["contests"]),
        "A second: windows trained on, or rows scored. Compile time and memory cover both tasks.\n"
        "GFLOP/s counts the matrix products that jaxad computes for real windows: none that it"
        " saves.",
    ]
    return "\n\n".join(blocks)


def chart(results: Mapping[str, Any]) -> Figure:
    """A row of panels for each method: median seconds, with the range."""
    comparisons = results["contests"]
    heights = [0.75 + 0.3 * len(comparison["train"]) for comparison in comparisons]
    figure = Figure(figsize=(11, 0.6 + sum(heights)), layout="constrained")
    bars = [len(comparison["train"]) for comparison in comparisons]
    grid = figure.subplots(len(comparisons), 2, squeeze=False, height_ratios=bars)
    for comparison, row in zip(comparisons, grid, strict=True):
        for task, axes in zip(TASKS, row, strict=True):
            _draw(axes, comparison[task])
            axes.set_title(
                f"{comparison['model']}: {_title(comparison, task)}", loc="left", size=10
            )
    cores = comparisons[0]["environment"]["cores"]
    figure.suptitle(
        f"Seconds on {results['config']['dataset']}, {cores} cores (shorter is better)", size=12
    )
    return figure


def _title(comparison: Mapping[str, Any], task: str) -> str:
    return (
        "fitting" if task == "train" and "epochs" not in comparison["settings"] else _TITLES[task]
    )


def gflops(comparison: Mapping[str, Any], task: str, name: str) -> float | None:
    """Our entry's median rate. The others compute other products, which are not counted."""
    flops = comparison.get(f"{task}_flops") if name == OURS else None
    return flops / statistics.median(comparison[task][name]["seconds"]) / 1e9 if flops else None


def _facts(comparison: Mapping[str, Any]) -> str:
    settings, peaks = comparison["settings"], comparison["peak_gflops_by_turn"]
    facts = [
        f"{comparison['models']} x {comparison['parameters']:,} parameters",
        f"{comparison['windows']:,} windows of {settings['window']}",
    ]
    if "padding_share" in comparison:
        facts += [f"batch {settings['batch_size']}", settings["precision"]]
        facts.append(f"{comparison['padding_share']:.1%} of window slots are padding")
    return (
        f"{comparison['model']}: {', '.join(facts)},\n{comparison['test_rows']:,} test rows,"
        f" peak {comparison['peak_gflops']:.0f} GFLOP/s ({min(peaks):.0f}-{max(peaks):.0f})"
    )


def _block(comparison: Mapping[str, Any]) -> str:
    memories = ["peak_megabytes"]
    header = list(_HEADER)
    if comparison["train"][OURS]["device_megabytes"]:
        memories.append("device_megabytes")
        header.append("device MB")
    rows = [["", *header]]
    for task, count in zip(TASKS, (comparison["windows"], comparison["test_rows"]), strict=True):
        rows.append([_title(comparison, task), *[""] * len(header)])
        ours = statistics.median(comparison[task][OURS]["seconds"])
        for name, entry in comparison[task].items():
            seconds, rate = entry["seconds"], gflops(comparison, task, name)
            median = statistics.median(seconds)
            batch = f", batch {entry['scoring_batch']}" if "scoring_batch" in entry else ""
            rows.append(
                [
                    f"  {name} ({entry['style']}{batch})",
                    f"{median:.3g} ({min(seconds):.3g}-{max(seconds):.3g})",
                    f"{median / ours:.2f}",
                    f"{count / median:,.0f}",
                    f"{rate:.0f}" if rate else "-",
                    f"{rate / comparison['peak_gflops']:.0%}" if rate else "-",
                    f"{entry['compile_s']:.1f}",
                    *(f"{entry[key]:,.0f}" if entry[key] else "-" for key in memories),
                ]
            )
    return "\n".join([_facts(comparison), *aligned(rows)])


def _draw(axes: Axes, entries: Mapping[str, Any]) -> None:
    ours = statistics.median(entries[OURS]["seconds"])
    for row, (name, entry) in enumerate(entries.items()):
        seconds = entry["seconds"]
        median = statistics.median(seconds)
        spread = [[median - min(seconds)], [max(seconds) - median]]
        axes.barh(name, median, 0.7, xerr=spread, color=_COLOURS[name], error_kw={"lw": 0.8})
        ratio = "" if name == OURS else f"  ({median / ours:.1f}x)"
        axes.text(max(seconds), row, f"  {median:.3g} s{ratio}", va="center", size=9)
    axes.invert_yaxis()
    axes.set_xlim(0, 1.35 * max(max(entry["seconds"]) for entry in entries.values()))
    axes.tick_params(labelsize=9)
    axes.spines[["top", "right"]].set_visible(False)
