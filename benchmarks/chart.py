"""Draw the speed-ups in docs/benchmarks.md, which holds the figures, as docs/images/benchmarks.png."""

import re
from pathlib import Path

from matplotlib.figure import Figure

DOCS = Path(__file__).parents[1] / "docs"
ROW = re.compile(r"^\| ([^|]*)\| ([^|]+)\|[^|]+\|[^|]+\| \**([\d,.]+)\** \| ([\d,]*) *\|", re.MULTILINE)


def main() -> None:
    rows, problem = [], ""
    for name, peer, ratio, target in ROW.findall((DOCS / "benchmarks.md").read_text()):
        problem = name.strip().replace("`", "") or problem
        rows.append(
            (f"{problem}: {peer.strip()}", float(ratio.replace(",", "")), float(target.replace(",", "") or "nan"))
        )
    labels, ratios, targets = zip(*rows[::-1], strict=True)
    figure = Figure(figsize=(9, 0.3 * len(rows) + 0.9), layout="constrained")
    axes = figure.add_subplot(xscale="log", xlabel="times faster than the peer, at equal error")
    axes.barh(labels, [ratio - 1 for ratio in ratios], left=1, color="#8fc1e3", height=0.65)
    for label, ratio, target in zip(labels, ratios, targets, strict=True):  # clear of both the bar and its target
        axes.text(1.12 * (target if target > ratio else ratio), label, f"{ratio:,g}", va="center")
    axes.plot(targets, labels, "|", color="#d55e00", markersize=15, markeredgewidth=2, label="target")
    axes.set(xlim=(1, 3 * max(ratios)), ylim=(-0.6, len(rows) - 0.4))
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="lower right")
    figure.savefig(DOCS / "images" / "benchmarks.png", dpi=110)


if __name__ == "__main__":
    main()
