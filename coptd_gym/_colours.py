"""The colours of every picture."""

# Okabe and Ito's colours, which colour-blind readers can tell apart, and three more.
_COLOURS = (
    *("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00"),
    *("#56B4E9", "#777777", "#5D3A9B", "#8C510A", "#B5A800"),
)


def colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]
