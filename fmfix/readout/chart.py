"""Small charts as SVG. A report has some two hundred, and matplotlib takes a sixth of a second for each."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fmfix.readout.safe import markup_text

WIDTH, HEIGHT = 420, 250
LEFT, RIGHT, TOP, BOTTOM = 56, 410, 24, 208  # of the plotted area
MOST_DOTS = 120  # a line with more points has no dot at each


@dataclass(frozen=True, slots=True)
class Curve:
    x: np.ndarray
    y: np.ndarray  # not a number in a gap
    colour: str
    name: str = ""
    joined: bool = True


@dataclass(frozen=True, slots=True)
class Backdrop:
    """A picture that fills the plotted area, and so sets its limits."""

    png: bytes
    x_limits: tuple[float, float]
    y_limits: tuple[float, float]


def _limits(arrays: Sequence[np.ndarray]) -> tuple[float, float]:
    values = np.concatenate([np.empty(0), *arrays])
    if not len(values := values[np.isfinite(values)]):
        return 0.0, 1.0
    margin = 0.04 * float(np.ptp(values)) or 1.0
    return float(values.min()) - margin, float(values.max()) + margin


def _scaled(values: np.ndarray, limits: tuple[float, float], first_px: int, last_px: int) -> np.ndarray:
    return np.round(first_px + (values - limits[0]) / (limits[1] - limits[0]) * (last_px - first_px))


def _ticks(limits: tuple[float, float]) -> np.ndarray:
    from matplotlib.ticker import MaxNLocator

    ticks = np.array(MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(*limits)).round(9)
    return ticks[(limits[0] <= ticks) & (ticks <= limits[1])]


def _text(x: float, y: float, text: str, more: str = "") -> str:
    return f'<text x="{x:g}" y="{y:g}" {more}>{markup_text(text)}</text>'


def _paths(curve: Curve, x_px: np.ndarray, y_px: np.ndarray) -> str:
    known = np.isfinite(y_px)
    points = [f"{x:.0f} {y:.0f}" for x, y in zip(x_px[known], y_px[known], strict=True)]
    follows = np.r_[False, known[:-1]][known] & curve.joined
    line = "".join(
        ("L" if is_joined else "M") + point for is_joined, point in zip(follows, points, strict=True)
    )
    # A point between two gaps would not show without its dot.
    dotted = ~(follows | np.r_[follows[1:], False][: len(follows)]) | (len(points) <= MOST_DOTS)
    dots = "".join(f"M{point}h0" for is_dotted, point in zip(dotted, points, strict=True) if is_dotted)
    return (
        f'<g stroke="{curve.colour}"><path d="{line}" stroke-width="1.5"/>'
        f'<path d="{dots}" stroke-width="3.5"/></g>'
    )


def chart(
    title: str, labels: tuple[str, str], curves: Sequence[Curve], backdrop: Backdrop | None = None
) -> str:
    x_limits = backdrop.x_limits if backdrop else _limits([curve.x for curve in curves])
    y_limits = backdrop.y_limits if backdrop else _limits([curve.y for curve in curves])
    area = f'x="{LEFT}" y="{TOP}" width="{RIGHT - LEFT}" height="{BOTTOM - TOP}"'
    grid, parts = "", [_text((LEFT + RIGHT) / 2, 15, title, 'font-size="14"')]
    for tick in _ticks(x_limits):
        grid += f"M{(x := _scaled(tick, x_limits, LEFT, RIGHT)):g} {TOP}V{BOTTOM}"
        parts.append(_text(float(x), BOTTOM + 16, f"{tick:zg}"))
    for tick in _ticks(y_limits):
        grid += f"M{LEFT} {(y := _scaled(tick, y_limits, BOTTOM, TOP)):g}H{RIGHT}"
        parts.append(_text(LEFT - 5, y + 4, f"{tick:zg}", 'text-anchor="end"'))
    parts.append(_text((LEFT + RIGHT) / 2, HEIGHT - 8, labels[0]))
    parts.append(_text(-(TOP + BOTTOM) / 2, 12, labels[1], 'transform="rotate(-90)"'))
    parts.append(f'<path d="{grid}" stroke="#e6eaef"/>')
    if backdrop:
        source = f"data:image/png;base64,{base64.b64encode(backdrop.png).decode()}"
        parts.append(f'<image {area} preserveAspectRatio="none" href="{source}"/>')

    parts.append(f'<clipPath id="area"><rect {area}/></clipPath>')
    parts.append('<g fill="none" stroke-linecap="round" clip-path="url(#area)">')
    for curve in curves:
        parts.append(
            _paths(curve, _scaled(curve.x, x_limits, LEFT, RIGHT), _scaled(curve.y, y_limits, BOTTOM, TOP))
        )
    parts.append(f'</g><path d="M{LEFT} {TOP}V{BOTTOM}H{RIGHT}" fill="none" stroke="#000"/>')
    for row, curve in enumerate(curve for curve in curves if curve.name):
        style = f'text-anchor="end" fill="{curve.colour}" stroke="#fff" stroke-width="3" paint-order="stroke"'
        parts.append(_text(RIGHT - 4, TOP + 14 * (row + 1), curve.name, style))
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{HEIGHT}"'
        f' viewBox="0 0 {WIDTH} {HEIGHT}" font-family="sans-serif" font-size="12" text-anchor="middle">'
        f"{''.join(parts)}</svg>"
    )
