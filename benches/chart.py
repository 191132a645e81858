"""A bar chart as SVG."""

WIDTH, ROW, LEFT, LONGEST = 640, 30, 100, 460


def draw(title: str, values: dict[str, float]) -> str:
    """A bar more than five times the next is cut short, and marked so."""
    ranked = sorted(values.items(), key=lambda item: item[1])
    is_cut = len(ranked) > 1 and ranked[-1][1] > 5 * ranked[-2][1]
    full = ranked[-2][1] * 1.25 if is_cut else ranked[-1][1]
    height = 50 + ROW * len(ranked)
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {height}" font-size="14" '
        'font-family="sans-serif">',
        f'<rect width="{WIDTH}" height="{height}" fill="#fff"/>',
        f'<text x="12" y="24" font-weight="bold">{title}</text>',
    ]
    for index, (name, value) in enumerate(ranked):
        top, length = 40 + ROW * index, min(value / full, 1) * LONGEST
        colour = "#19634f" if name == "credlane" else "#a9b3ae"
        parts += [
            f'<text x="{LEFT - 10}" y="{top + 15}" text-anchor="end">{name}</text>',
            f'<rect x="{LEFT}" y="{top}" width="{length:.0f}" height="20" fill="{colour}"/>',
            f'<text x="{LEFT + length + 8:.0f}" y="{top + 15}">{value:,.{int(value < 100)}f}</text>',
        ]
        if value > full:
            parts.append(f'<path d="M{LEFT + LONGEST - 40} {top - 1}l-8 22" stroke="#fff" stroke-width="6"/>')
    return "\n".join([*parts, "</svg>\n"])
