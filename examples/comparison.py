"""What the paper's three experiments share: the methods, their scores, the table and the figures.

Sensors sit on nodes and read the truth exactly. Each method adds its own, one at a time, where its
standard deviation is largest.
"""

import argparse
import json
import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from tqdm.auto import tqdm

from gpytorch_phik import ActiveLearner, Ensemble, HybridGP, PhIKGP, PhIKWarning, plots
from solvers.kriging import OrdinaryKriging

KRIGING = ("Kriging", "Kriging, isotropic")


def parser(description: str, repeats: str, default: int, budget: int) -> argparse.ArgumentParser:
    """The options of every experiment. `repeats` names what the medians are taken over."""
    result = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = result.add_argument
    add("--quick", action="store_true", help="a small version, which takes seconds")
    add("--output", type=Path, default=Path("output"), help="for results and cached runs")
    add(f"--{repeats}", type=_positive, help=f"how many (default {default}, or 2 with --quick)")
    add("--added", type=_count, help=f"sensors to add (default {budget}, or 2 with --quick)")
    result.set_defaults(sizes={repeats: default, "added": budget})
    return result


def parse(arguments: argparse.ArgumentParser) -> argparse.Namespace:
    """The options, with the sizes that were left out filled in. Makes the output folder."""
    options = arguments.parse_args()
    for name, default in options.sizes.items():
        if getattr(options, name) is None:
            setattr(options, name, 2 if options.quick else default)
    try:
        options.output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        arguments.error(f"--output must be a folder that can be written to: {error}")
    return options


def _count(text: str, least: int = 0) -> int:
    if not (text.isdecimal() and int(text) >= least):
        raise argparse.ArgumentTypeError(f"expected a whole number of {least} or more, got {text}")
    return int(text)


def _positive(text: str) -> int:
    return _count(text, 1)


class Case(NamedTuple):
    truth: np.ndarray  # (P,)
    sensors: np.ndarray  # (N,): the numbers of their nodes


class Field(NamedTuple):
    mean: np.ndarray  # (P,)
    stddev: np.ndarray  # (P,)
    sensors: np.ndarray  # (N, d)
    interval: np.ndarray | None = None  # (2, P), if it is not the mean and 1.96 deviations


class Comparison:
    """Scores of several methods on the same cases.

    Args:
        ensemble: Gives the nodes, and the prior unless a method is handed another.
        cases: The truths and their first sensors, equally many in each.
        region: The nodes (P,) on which coverage is counted, as a mask. By default all.
        boundary: The numbers of the nodes on which the field should vanish.

    Attributes:
        scores: {method: {number of sensors: {score: one value for each case}}}.
        fields: {method: {number of sensors: Field}}, for the first case.
    """

    def __init__(self, ensemble: Ensemble, cases: list[Case], *, region=None, boundary=None):
        self.ensemble, self.cases, self.boundary = ensemble, cases, boundary
        self.nodes, self.first = ensemble.nodes.numpy(), len(cases[0].sensors)
        self.region = np.ones(len(self.nodes), dtype=bool) if region is None else region
        self.scores = defaultdict(lambda: defaultdict(lambda: defaultdict(list)))
        self.fields = defaultdict(dict)
        self.warned = defaultdict(list)  # for each method, one message from each case that warned

    def run(self, added: int) -> "Comparison":
        """The ensemble's mean, ordinary Kriging, PhIK and the hybrid, with active learning."""
        self.prior("Mean alone")
        for label, isotropic in zip(KRIGING, (False, True), strict=True):
            self.kriging(label, added, isotropic=isotropic)
        self.model("PhIK", PhIKGP, added, calibrated="PhIK, calibrated", paper=True)
        self.model("Hybrid", HybridGP, added)
        return self

    def prior(self, label: str) -> None:
        """Score the ensemble's own mean and spread, with no sensors."""
        for case in self.cases:
            self._predict(label, case, PhIKGP(None, None, self.ensemble, paper=True))

    def kriging(self, label: str, added: int, **options) -> None:
        """Score ordinary Kriging, refitted after each new sensor."""
        for case in tqdm(self.cases, desc=label, unit="case", delay=1, disable=None):
            sensors = list(case.sensors)
            for _ in range(added + 1):
                x = self.nodes[sensors]
                model = OrdinaryKriging(x, case.truth[sensors], **options)
                mean, stddev = model.predict(self.nodes)
                self._score(label, case, Field(mean, stddev, x))
                free = np.setdiff1d(np.arange(len(stddev)), sensors)
                sensors.append(free[stddev[free].argmax()])

    def model(self, label, kind, added=0, *, ensemble=None, calibrated=None, **options) -> None:
        """Score `kind(x, y, ensemble, **options)`, refitted after each new sensor.

        `calibrated` is a further label, for the first and the last model after `calibrate()`.
        """
        ensemble = self.ensemble if ensemble is None else ensemble
        for case in tqdm(self.cases, desc=label, unit="case", delay=1, disable=None):

            def measure(position, case=case):
                return case.truth[np.square(self.nodes - position.numpy()).sum(1).argmin()]

            def score(model, case=case):
                self._predict(label, case, model)

            with self._noting_warnings(label):
                x, y = self.nodes[case.sensors], case.truth[case.sensors]
                models = [kind(x, y, ensemble, **options).fit()]
                score(models[0])
                if added:
                    learner = ActiveLearner(models[0], measure, score=score)
                    models.append(learner.run(self.first + added, progress=False))
            if calibrated:
                with self._noting_warnings(calibrated):
                    for model in models:
                        self._predict(calibrated, case, model.calibrate())

    @contextmanager
    def _noting_warnings(self, label: str) -> Iterator[None]:
        """Keep the library's warnings for the report, where they appear once, with a count."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", PhIKWarning)
            yield
        self.warned[label] += [str(w.message) for w in caught if w.category is PhIKWarning][:1]
        for w in caught:
            if w.category is not PhIKWarning:
                warnings.warn_explicit(w.message, w.category, w.filename, w.lineno)

    def _predict(self, label: str, case: Case, model: PhIKGP | HybridGP) -> None:
        own = np.prod(model.ensemble.shape) == len(self.nodes)  # or else a coarser ensemble
        prediction = model.predict(None if own else self.nodes)
        mean, stddev = prediction.mean.numpy().ravel(), prediction.stddev.numpy().ravel()
        interval = prediction.quantile([0.025, 0.975]).flatten(1).numpy()
        self._score(label, case, Field(mean, stddev, model.train_inputs[0].numpy(), interval))

    def _score(self, label: str, case: Case, field: Field) -> None:
        error, count = np.abs(field.mean - case.truth), len(field.sensors)
        scores = self.scores[label][count]
        scores["error"].append(np.linalg.norm(error) / np.linalg.norm(case.truth))
        inside = error <= 1.96 * field.stddev
        if field.interval is not None:
            inside = (field.interval[0] <= case.truth) & (case.truth <= field.interval[1])
        scores["coverage"].append(np.mean(inside[self.region]))
        if self.boundary is not None:
            scores["boundary"].append(np.abs(field.mean[self.boundary]).max())
            scores["boundary / peak"].append(scores["boundary"][-1] / case.truth.max())
        if case is self.cases[0]:
            self.fields[label][count] = field

    def report(self, title: str, path: Path, rows: list[list[str]] | None = None) -> None:
        """Print a table, by default of the first and last scores, and save all scores as JSON."""
        print(f"\n{title}\n")
        print_table(rows or self._rows())
        for message in dict.fromkeys(m for messages in self.warned.values() for m in messages):
            counts = {label: messages.count(message) for label, messages in self.warned.items()}
            who = "; ".join(
                f"{label}: {n} of {len(self.cases)}" for label, n in counts.items() if n
            )
            print(f"\nPhIKWarning ({who}). {message}")
        path.write_text(json.dumps(self.scores))

    def _rows(self) -> list[list[str]]:
        rows = [["Method", "Sensors", "Error, %", "In the 95% interval, %"]]
        rows[0] += ["Boundary", "Boundary / peak"] * (self.boundary is not None)
        for label, counts in self.scores.items():
            for count in sorted({min(counts), max(counts)}):
                error, coverage, *boundary = counts[count].values()
                rows.append([label, str(count), percent(error), percent(coverage, ".0f")])
                rows[-1] += [f"{np.median(values):.1e}" for values in boundary]
        return rows

    def plot_errors(self, path: Path) -> None:
        """Save the error against the number of sensors, with the mean's as a level line."""
        curves = {
            label: (list(counts), 100 * np.array([s["error"] for s in counts.values()]).T)
            for label, counts in self.scores.items()
            if label in (*KRIGING, "PhIK", "Hybrid")
        }
        ax = plots.plot_learning_curve(curves, ylabel="Relative error, %")
        alone = 100 * np.median(self.scores["Mean alone"][0]["error"])
        ax.axhline(alone, color="0.4", linestyle="--", linewidth=1, label="Mean alone")
        ax.legend(fontsize="small")
        save(ax.figure, path)

    def plot_fields(self, path: Path, count: int, *, height: float = 2.6, **view) -> None:
        """Save the first case's truth, and each method's mean, deviation and error beside it."""
        better = min(KRIGING, key=lambda label: np.median(self.scores[label][count]["error"]))
        truth, labels = self.cases[0].truth, (better, "PhIK", "Hybrid")
        figure, axes = plt.subplots(
            3, 4, figsize=(13, 3 * height), layout="constrained", sharex=True, sharey=True
        )

        def draw(ax, values, title, sensors=None, **style):
            plots.plot_field(
                self.ensemble, values, sensors=sensors, title=title, label="", ax=ax, **view | style
            )
            ax.label_outer()

        scale = {"vmin": truth.min(), "vmax": truth.max()}
        prior = self.fields["Mean alone"][0]
        draw(axes[0, 0], truth, "Truth", **scale)
        draw(axes[1, 0], prior.mean, "Ensemble: mean", **scale)
        draw(axes[2, 0], prior.stddev, "Ensemble: spread", cmap="magma", vmin=0)
        for row, label in zip(axes[:, 1:], labels, strict=True):
            mean, stddev, x, _ = self.fields[label][count]
            limit, error = np.abs(mean - truth).max(), self.scores[label][count]["error"][0]
            title = f"Error: {percent([error])}%, {count} sensors"
            draw(row[0], mean, label, x, **scale)
            draw(row[1], stddev, "Standard deviation", x, cmap="magma", vmin=0)
            draw(row[2], mean - truth, title, x, cmap="RdBu_r", vmin=-limit, vmax=limit)
        save(figure, path)

    def plot(self, stem: Path, quick: bool, **view) -> None:
        """Save stem_errors.png, and the fields at the first and, unless quick, the last count."""
        self.plot_errors(Path(f"{stem}_errors.png"))
        for count in sorted({self.first, self.first if quick else max(self.scores["PhIK"])}):
            self.plot_fields(Path(f"{stem}_{count}_sensors.png"), count, **view)


def percent(values, form: str | None = None) -> str:
    """Fractions as a median and its quartiles in percent, by default to two digits or units."""
    low, middle, high = (
        format(v, form or (".0f" if v >= 9.95 else "#.2g"))
        for v in 100 * np.quantile(values, [0.25, 0.5, 0.75])
    )
    return middle if low == high else f"{middle} ({low} to {high})"


def print_table(rows: list[list[str]]) -> None:
    """Print a header and its rows in Markdown."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in [rows[0], ["-" * width for width in widths], *rows[1:]]:
        print("| " + " | ".join(map(str.ljust, row, widths)) + " |")


def save(figure: plt.Figure, path: Path) -> None:
    figure.savefig(path, dpi=100)
    plt.close(figure)
    print(f"Saved {path}")
