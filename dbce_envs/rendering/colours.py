"""The palette that all scenes share."""

PAPER, INK, MUTED, RULE, WHITE = "#f7f5f0", "#23272e", "#69707a", "#d5d2c8", "#ffffff"
GOOD, BAD, GOLD, ALARM = "#1b7a43", "#c22f2f", "#f2c040", "#f6cfc6"
GRASS, LEAF, SAND, WOOD, STONE, WATER = "#dfeccd", "#4c8a57", "#f0e3c3", "#96693f", "#98a2ad", "#b9d9ea"

_AGENTS = ("#0072b2", "#d55e00", "#8e4fb0", "#008a68", "#c2528b", "#9c7a00", "#3d4db7", "#557080")
ALL = (PAPER, INK, MUTED, RULE, WHITE, GOOD, BAD, GOLD, ALARM, GRASS, LEAF, SAND, WOOD, STONE, WATER, *_AGENTS)


def of_agent(index: int) -> str:
    """An agent's colour. Colours repeat in a large team, so figures also carry their number."""
    return _AGENTS[index % len(_AGENTS)]
