"""Results as Markdown tables, and as a chart."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from html import escape

from benchmarks.shapes import SHAPES, Shape


@dataclass(frozen=True)
class Effort:
    stations: int = 1000
    crowd: int = 10_000
    rounds: int = 13
    seconds: float = 0.3
    """Of each round."""
    large: tuple[int, ...] = (2**20, 2**22)
    """Bytes of one message."""
    shapes: tuple[Shape, ...] = SHAPES


@dataclass
class Table:
    title: str
    header: Sequence[str]
    rows: list[Sequence[object]] = field(default_factory=list)

    def __str__(self) -> str:
        lines = [self.header, ["---"] * len(self.header), *self.rows]
        return f"{self.title}\n\n" + "".join(f"| {' | '.join(map(_cell, line))} |\n" for line in lines)


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.{0 if value >= 100 else 1 if value >= 3 else 2}f}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def chart(title: str, values: Mapping[str, float]) -> str:
    """Horizontal bars on one linear scale, as SVG."""
    height = 44 + 28 * len(values)
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 720 {height}" font-family="sans-serif" font-size="13">',
        f'<rect width="720" height="{height}" fill="#fff"/>',
        f'<text x="12" y="22" font-weight="bold">{escape(title)}</text>',
    ]
    for row, (name, value) in enumerate(sorted(values.items(), key=lambda entry: entry[1])):
        top, width = 36 + 28 * row, round(490 * value / max(values.values()))
        colour = "#1a7f5a" if name.startswith("ocppj") else "#8c959f"
        parts += [
            f'<text x="162" y="{top + 15}" text-anchor="end">{escape(name)}</text>',
            f'<rect x="170" y="{top}" width="{width}" height="20" fill="{colour}"/>',
            f'<text x="{176 + width}" y="{top + 15}">{_cell(value)}</text>',
        ]
    return "\n".join([*parts, "</svg>\n"])
