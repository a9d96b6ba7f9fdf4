"""The results as bars on a logarithmic scale, for the terminal and as SVG."""

import math
from html import escape

from bench.results import Results, Times

TERMINAL_WIDTH = 56
COLOURS = {
    "PostgreSQL": "#336791",
    "pg_offload": "#d9531e",
    "DuckDB": "#d4b106",
    "Hyper": "#5b8c5a",
}


def _groups(results: Results) -> dict[str, Times]:
    medians = {query: results.medians(query) for query in results.queries}
    return {**medians, "mean": results.geometric_means()}


class _Scale:
    """The whole powers of ten, in seconds, that enclose every time."""

    def __init__(self, groups: dict[str, Times]) -> None:
        times = [seconds for group in groups.values() for seconds in group.values() if seconds]
        self.low = math.ceil(math.log10(min(times, default=1))) - 1
        self.high = math.ceil(math.log10(max(times, default=1)))

    def fraction(self, seconds: float) -> float:
        return (math.log10(seconds) - self.low) / (self.high - self.low)


def _power_label(power: int) -> str:
    return f"{10.0**power:g} s" if power >= 0 else f"{10.0 ** (power + 3):g} ms"


def terminal_chart(results: Results) -> str:
    groups = _groups(results)
    scale = _Scale(groups)
    lines = [f"Logarithmic scale from {_power_label(scale.low)} to {_power_label(scale.high)}"]
    for name, times in groups.items():
        for position, (engine, seconds) in enumerate(times.items()):
            bar = "failed"
            if seconds:
                length = max(1, round(scale.fraction(seconds) * TERMINAL_WIDTH))
                bar = f"{'#=-+'[position % 4] * length} {seconds * 1000:,.1f} ms"
            lines.append(f"{'' if position else name:<5}{engine:<11}{bar}")
    return "\n".join(lines)


def svg_chart(results: Results) -> str:
    groups = _groups(results)
    scale = _Scale(groups)
    left, top, plot_height, bar_width = 70, 64, 280, 10
    group_width = bar_width * len(results.engines) + 16
    right = max(left + group_width * len(groups), 680)
    bottom = top + plot_height

    def text(x: float, y: float, content: str, anchor: str = "start") -> str:
        return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{escape(content)}</text>'

    def box(x: float, y: float, width: float, height: float, colour: str) -> str:
        return f'<rect x="{x}" y="{y:.1f}" width="{width}" height="{height:.1f}" fill="{colour}"/>'

    shapes = [
        box(0, 0, right + 20, bottom + 30, "white"),
        text(left, 20, f"{results.title}, {results.threads} threads; lower is better"),
    ]
    for position, engine in enumerate(results.engines):
        x = left + 120 * position
        shapes += [box(x, 34, bar_width, bar_width, COLOURS[engine]), text(x + 15, 43, engine)]
    for power in range(scale.low, scale.high + 1):
        y = bottom - scale.fraction(10.0**power) * plot_height
        shapes.append(box(left, y, right - left, 1, "#dddddd"))
        shapes.append(text(left - 8, y + 4, _power_label(power), "end"))
    for index, (name, times) in enumerate(groups.items()):
        x = left + index * group_width
        shapes.append(text(x + group_width / 2, bottom + 18, name, "middle"))
        for position, (engine, seconds) in enumerate(times.items()):
            if seconds:
                height = scale.fraction(seconds) * plot_height
                bar_left = x + 8 + position * bar_width
                shapes.append(box(bar_left, bottom - height, bar_width, height, COLOURS[engine]))

    opening = (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {right + 20} {bottom + 30}"'
        ' font-family="sans-serif" font-size="12">'
    )
    return "\n".join([opening, *shapes, "</svg>\n"])
