"""`python -m benchmarks.picture`: draw docs/benchmarks.svg from the tables in docs/benchmarks.md."""

import re
from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).parent.parent / "docs"
# The start of a case's name, and its label.
SHOWN = {
    "10-D Gaussian, 1,024 chains, thin 20": "Metropolis, 10-D Gaussian",
    "eight schools, 1,024": "Metropolis, eight schools",
    "100-D Gaussian, 256 chains, thin 20": "Metropolis, 100-D Gaussian",
    "logistic regression 1,000 × 25": "Metropolis, logistic regression",
    "pumps, three Metropolis": "Metropolis-within-Gibbs, pumps",
    "posteriordb, geometric mean": "js.infer, six real posteriors",
}


def main():
    text = (DOCS / "benchmarks.md").read_text()
    found = [re.search(rf"^\| {re.escape(case)}[^|]*\| ([\d.]+)(×[^|]*) \|", text, re.M) for case in SHOWN]
    plt.rcParams |= {"svg.fonttype": "none", "svg.hashsalt": "jaxsamp"}
    figure, axes = plt.subplots(figsize=(7.5, 2.6), layout="constrained")
    bars = axes.barh(list(SHOWN.values()), [float(match[1]) for match in found], color="#3b6fb6")
    axes.bar_label(bars, [match[1] + match[2] for match in found], padding=4)
    axes.axvline(1, color="0.3", linewidth=0.8)
    axes.set(xlabel="speed as a multiple of the peer's, on 2 CPU cores", xlim=(0, 1.5 * max(bars.datavalues)))
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(DOCS / "benchmarks.svg", metadata={"Date": None})
    return figure


if __name__ == "__main__":
    main()
