# SPDX-License-Identifier: GPL-2.0
"""Draws the ratios as a bar chart in SVG."""

LABEL_WIDTH = 190
PLOT_WIDTH = 440
RIGHT_MARGIN = 60
TOP = 40
BOTTOM = 30
ROW_HEIGHT = 24
BAR_HEIGHT = 16


def draw(ratios: dict[str, float]) -> str:
    scale = PLOT_WIDTH / max(1, *ratios.values())
    width = LABEL_WIDTH + PLOT_WIDTH + RIGHT_MARGIN
    bottom = TOP + ROW_HEIGHT * len(ratios)
    lines = [
        "<!-- SPDX-License-Identifier: GPL-2.0 -->",
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{bottom + BOTTOM}"'
        ' font-family="sans-serif" font-size="13">',
        '<rect width="100%" height="100%" fill="white"/>',
        f'<text x="{LABEL_WIDTH}" y="22" font-weight="bold">'
        "rnvmet's I/Os per guest instruction, relative to nvmet's</text>",
    ]
    for index, (name, ratio) in enumerate(ratios.items()):
        y, length = TOP + ROW_HEIGHT * index, round(ratio * scale)
        baseline = y + BAR_HEIGHT - 3
        lines += [
            f'<text x="{LABEL_WIDTH - 8}" y="{baseline}" text-anchor="end">{name}</text>',
            f'<rect x="{LABEL_WIDTH}" y="{y}" width="{length}" height="{BAR_HEIGHT}" fill="#d95"/>',
            f'<text x="{LABEL_WIDTH + length + 6}" y="{baseline}">{ratio:.2f}</text>',
        ]
    parity = LABEL_WIDTH + round(scale)
    lines += [
        f'<path d="M{parity} {TOP - 6}V{bottom}" stroke="black" stroke-dasharray="4"/>',
        f'<text x="{parity}" y="{bottom + 16}" text-anchor="middle">nvmet</text>',
        "</svg>",
    ]
    return "\n".join(lines) + "\n"
