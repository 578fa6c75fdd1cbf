"""Turn the measured rows into the tables and plots of the performance page."""

import json
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .problems import CHAIN_SLOTS, MOLECULES, Run

Results = dict[str, Any]
Rows = Iterator[list[Any]]
SIZES = range(2, 13, 2)


def _figures(value: float) -> str:
    return np.format_float_positional(value, 3, fractional=False, unique=False, trim="-")


def _median(runs: list[Run], key: str = "seconds") -> float:
    good = [run[key] for run in runs if run["success"]]
    return float(np.median(good)) if good else np.nan


def _time(runs: list[Run]) -> str:
    """Median, range and successes. A failed run has no time."""
    good = [run["seconds"] for run in runs if run["success"]]
    spread = f" ({_figures(min(good))} to {_figures(max(good))})" if len(good) > 1 else ""
    return f"{_figures(_median(runs)) if good else 'failed'}{spread}, {len(good)}/{len(runs)}"


def _ratio(slow: list[Run], fast: list[Run]) -> str:
    ratio = _median(slow) / _median(fast)
    return "-" if np.isnan(ratio) else f"{_figures(ratio)}x"


def _having(results: Results, pattern: str, keys: Iterable[Any]) -> list[tuple[Any, Any]]:
    return [(key, results[pattern.format(key)]) for key in keys if pattern.format(key) in results]


def gradient(results: Results) -> Rows:
    yield ["qubits", "ours (us a slot)", "stock (us a slot)", "slots, ours / stock", "ratio"]
    for n, row in _having(results, "gradient-{}", SIZES):
        times = (_figures(1e6 * row[name]) for name in ("ours", "stock"))
        slots = f"{row['slots']} / {row['stock_slots']}"
        yield [n, *times, slots, f"{_figures(row['stock'] / row['ours'])}x"]


def stock(results: Results) -> Rows:
    yield ["qubits", "`bisect` (s)", "stock (s)", "stock's start", "ratio"]
    for n, row in _having(results, "stock-{}", SIZES):
        times = _time(row["bisect"]), _time(row["stock"])
        yield [
            n,
            *times,
            f"{row['fraction']:.0%} of the bound",
            _ratio(row["stock"], row["bisect"]),
        ]


def engine(results: Results) -> Rows:
    yield ["what", "measured", "ratio"]
    if row := results.get("kernel"):
        rates = f"{row['kernel_gflops']:.1f} against {row['dgemm_gflops']:.1f} GFLOP/s"
        share = row["kernel_gflops"] / row["dgemm_gflops"]
        yield ["hot kernel at 12 qubits, against dgemm", rates, f"{share:.0%}"]
        counts = f"{row['vector_fmas']} vector, {row['scalar_fmas']} scalar"
        yield ["multiply-adds in its assembly", counts, ""]
    for n, row in _having(results, "slots-{}", SIZES):
        what = f"{10 * row['slots']} slots against {row['slots']}, {n} qubits"
        times = f"{_figures(1e3 * row['long'])} against {_figures(1e3 * row['short'])} ms"
        yield [what, times, f"{row['long'] / row['short']:.1f}x"]
    if row := results.get("startup"):
        extra = f"{row['bell']:.2f} s, {row['bell'] - row['import']:.2f} s more than `import qutip`"
        yield ["a new process solves a Bell state", extra, ""]
        yield ["the first compile", f"{row['first'] - row['bell']:.1f} s", ""]


def cores(results: Results) -> Rows:
    yield ["qubits", "one core (s)", "two cores (s)", "ratio"]
    for n, row in _having(results, "cores-{}", SIZES):
        yield [n, _time(row["1"]), _time(row["2"]), _ratio(row["1"], row["2"])]


def _contest(results: Results, pattern: str, keys: Iterable[int], title: str, split: str) -> Rows:
    entropy = ["entropy (bits)"] * (title == "depth")
    yield [title, *entropy, "aids", f"`{split}` (s)", "`grape` (s)", "gain"]
    for key in keys:
        for aids, row in _having(results, pattern.format(key) + "-{}", ("aided", "plain")):
            times = _time(row[split]), _time(row["grape"])
            bits = [f"{abs(row['entropy']):.2f}" for _ in entropy]
            yield [key, *bits, aids, *times, _ratio(row["grape"], row[split])]


def exponents(results: Results) -> Rows:
    yield ["aids", "qubits fitted", "`bisect`", "`grape`"]
    for aids in ("aided", "plain"):
        rows = _having(results, f"chain-{{}}-{aids}", SIZES)
        points = np.array([(n, _median(r["bisect"]), _median(r["grape"])) for n, r in rows])
        points = points[np.isfinite(points).all(axis=1)] if len(points) else points
        if len(points) > 1:
            slopes = np.polyfit(points[:, 0], np.log10(points[:, 1:]), 1)[0]
            yield [aids, f"2 to {points[-1, 0]:.0f}", *(f"{slope:.3f}" for slope in slopes)]


def _sized(name: str, runs: list[Run], unit: str = "ns", scale: float = 1) -> list[Any]:
    good = [run for run in runs if run["success"]]
    gap = max((abs(run["fidelity"] - run["checked"]) for run in good), default=np.nan)
    duration = f"{_figures(scale * _median(runs, 'duration'))} {unit}"
    lowest = f"{min(run['fidelity'] for run in runs):.5f}"
    return [name, _time(runs), duration, lowest, f"{gap:.0e}", f"{runs[0]['peak_mb']:.0f}"]


def sizes(results: Results) -> Rows:
    yield ["problem", "time (s)", "pulse", "lowest fidelity", "gap to the check", "peak MB"]
    if row := results.get("two-spins"):
        yield _sized("GHZ, 2 spins, free duration", row["runs"], "ms", 1e3)
    for n, name in ((12, "sweep-12"), (14, "bisect-14")):
        if row := results.get(name):
            yield _sized(f"GHZ, {n} qubits, `bisect`", row["bisect"])
    if row := results.get("sweep-12"):
        gain = _ratio(row["bisect"], row["sweep"])
        yield [*_sized(f"GHZ, 12 qubits, `sweep`: {gain} faster", row["sweep"])[:-1], "-"]
    for n, runs in _having(results.get("sweep-sizes", {}), "{}", (10, 20, 50, 100)):
        yield _sized(f"GHZ, {n} qubits", runs)
    titles = {
        "long-ghz-1000": "GHZ, 1000 qubits",
        "long-w-50": "W, 50 qubits",
        "long-cluster-50": "cluster, 50 qubits",
        "long-rank4-30": "random rank 4, 30 qubits",
        "long-ising-30": "critical Ising ground state, 30 qubits",
        "transmons-4-0": "GHZ, 4 transmons",
        "transmons-4-200": "GHZ, 4 transmons, 200 MHz",
        "transmons-20-0": "GHZ, 20 transmons",
        "transmons-20-200": "GHZ, 20 transmons, 200 MHz",
    }
    for name, row in _having(results, "{}", titles):
        yield _sized(titles[name], row["runs"])


def four_spins(results: Results) -> Rows:
    yield ["pulse", "closed system", "lowest over RF scales", "simulated with T1 and T2"]
    for kind, row in _having(results.get("four-spins", {}), "{}", ("plain", "robust")):
        columns = (row[name] for name in ("nominal", "lowest", "relaxed"))
        yield [kind, *(f"{np.median(f):.4f} ({min(f):.4f} to {max(f):.4f})" for f in columns)]


def _plot(path: Path, curves: dict[str, list[tuple[int, list[Run]]]], **axis: Any) -> None:
    figure = Figure(figsize=(6.5, 3.8), layout="constrained")
    ax = figure.subplots()
    for label, points in curves.items():
        if good := [(x, runs) for x, runs in points if np.isfinite(_median(runs))]:
            times = [[run["seconds"] for run in runs if run["success"]] for _, runs in good]
            places = [x for x, _ in good]
            ax.plot(places, list(map(np.median, times)), "o-", label=label, markersize=4)
            ax.fill_between(places, list(map(min, times)), list(map(max, times)), alpha=0.2)
    ax.set(yscale="log", ylabel="time to fidelity 0.997 (s)", **axis)
    ax.grid(alpha=0.3)
    if ax.lines:
        ax.legend(frameon=False)
    figure.savefig(path, dpi=100)


def plots(results: Results, folder: Path) -> None:
    def curve(pattern: str, keys: Iterable[int], name: str) -> list[tuple[int, list[Run]]]:
        return [(key, row[name]) for key, row in _having(results, pattern, keys)]

    sweeps = _having(results.get("sweep-sizes", {}), "{}", (10, 20, 50, 100))
    scaling = {
        "stock qtrl": curve("stock-{}", SIZES, "stock"),
        "grape": curve("chain-{}-aided", SIZES, "grape"),
        "bisect": curve("chain-{}-aided", SIZES, "bisect") + curve("bisect-{}", [14], "bisect"),
        "sweep": sweeps + curve("long-ghz-{}", [1000], "runs"),
    }
    ticks = [2, 4, 6, 10, 20, 50, 100, 1000]
    axis = {"xscale": "log", "xticks": ticks, "xticklabels": ticks}
    _plot(folder / "scaling.png", scaling, xlabel="qubits (GHZ on the chain)", **axis)
    circuits = {
        f"{name}, {title}": curve(f"circuit-{n}-{{}}-aided", range(13), name)
        for n, title, split in ((8, "8 qubits", "bisect"), (5, "5 spins", "freeze"))
        for name in (split, "grape")
    }
    _plot(folder / "circuits.png", circuits, xlabel="circuit depth")


def write_report(source: Path, folder: Path) -> None:
    results = {path.stem: json.loads(path.read_text()) for path in source.glob("*.json")}
    tables = {
        **{table.__name__: table(results) for table in (gradient, stock, engine, cores)},
        **{table.__name__: table(results) for table in (exponents, sizes, four_spins)},
        "chain": _contest(results, "chain-{}", CHAIN_SLOTS, "qubits", "bisect"),
        "molecules": _contest(results, "molecule-{}", MOLECULES, "spins", "freeze"),
        "circuits_8": _contest(results, "circuit-8-{}", range(13), "depth", "bisect"),
        "circuits_5": _contest(results, "circuit-5-{}", range(13), "depth", "freeze"),
    }
    folder.mkdir(parents=True, exist_ok=True)
    for name, (heading, *body) in tables.items():
        lines = (" | ".join(map(str, row)) for row in (heading, ["---"] * len(heading), *body))
        (folder / f"{name}.md").write_text("".join(f"| {line} |\n" for line in lines))
    software = sorted({row["software"] for row in results.values()})
    (folder / "software.md").write_text(f"Software: {'; '.join(software)}.\n")
    plots(results, folder)
