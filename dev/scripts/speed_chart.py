"""Draws the README's chart: the wins beside a server and a tail, each cell as three bars of time."""

import json
import sys
from html import escape
from pathlib import Path

# The suite, the cell, and what it is in plain words.
CELLS = [
    ("mutex", "tiny-8", "8 threads fight over a mutex"),
    ("condvar", "ping-pong", "2 threads take turns through a condvar"),
    ("mutex", "mid-8", "8 threads, where the work is the limit"),
    ("condvar", "sparse", "CPU time a job in a mostly idle queue"),
    ("server", "pool-128-half", "p99 of a request: 128 clients, 32 workers, half load"),
    ("tail", "rare-mutex-16-equal", "p99 wait of a rare locker beside 16 busy ones"),
]
SUITES = {suite for suite, _, _ in CELLS}

# Lengths are in pixels. The chart has its own background, so that it suits light and dark pages.
WIDTH, TOP, GROUP, ROW, LEFT, LONGEST = 680, 60, 100, 22, 220, 360
OURS, PEER = "#1f6fc5", "#a9b0b8"


def duration(nanos: float) -> str:
    for unit, size in [("s", 1e9), ("ms", 1e6), ("µs", 1e3)]:
        if float(f"{nanos:.3g}") >= size:
            return f"{nanos / size:.3g} {unit}"
    return f"{nanos:.3g} ns"


def text(x: int, y: int, words: str, style: str = "") -> str:
    return f'<text x="{x}" y="{y}" {style}>{escape(words)}</text>'


def group(top: int, title: str, times: dict[str, float]) -> list[str]:
    best = min((lock for lock in times if lock not in ("futexkit", "pthread")), key=lambda lock: times[lock])
    bars = {"futexkit": times["futexkit"], f"best other: {best}": times[best], "pthread": times["pthread"]}
    parts = [text(20, top, title, 'font-weight="bold"')]
    for row, (name, time) in enumerate(bars.items(), 1):
        y, length = top + ROW * row, max(2, round(LONGEST * time / max(bars.values())))
        colour = OURS if name == "futexkit" else PEER
        parts += [
            text(LEFT - 8, y, name, 'text-anchor="end"'),
            f'<rect x="{LEFT}" y="{y - 13}" width="{length}" height="16" fill="{colour}"/>',
            text(LEFT + length + 6, y, duration(time)),
        ]
    return parts


def draw(results: Path, chart: Path) -> None:
    height = TOP + GROUP * len(CELLS) - 10
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" '
        'font-family="sans-serif" font-size="14" fill="#1c2128">',
        f'<rect width="{WIDTH}" height="{height}" rx="8" fill="#f6f8fa"/>',
        text(20, 30, "Time for one operation on two CPUs. Shorter is faster.", 'font-size="17"'),
    ]
    for index, (suite, name, title) in enumerate(CELLS):
        report = results / f"{suite}.json"
        if not report.exists():
            return print(f"figures: {chart.name} is not redrawn until {suite} is measured", file=sys.stderr)
        cell = next(cell for cell in json.loads(report.read_text())["cells"] if cell["name"] == name)
        times = {
            "futexkit" if result["ours"] else result["lock"]: result["headline_ns"]["median"]
            for result in cell["results"]
            if result["lock"] == "Mutex" or not result["ours"]
        }
        parts += group(TOP + GROUP * index, title, times)
    chart.write_text("\n".join([*parts, "</svg>\n"]))
