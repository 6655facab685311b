"""The colours of every picture. An agent or a method has the same one wherever it appears."""

import itertools
import re
from collections.abc import Iterable
from typing import NamedTuple

# These are Okabe and Ito's colours, which colour-blind readers can tell apart, and a purple.
_PALETTE = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#5D3A9B")
_DASHES = ("-", "--", ":", "-.")
TARGET, BEHAVIOR, TRUTH = "#1c2430", "#777777", "#000000"
_AGENTS = (
    *("cop", "td", "lscop", "etd", "logcop", "gtd", "deepcop"),
    *("gtd2", "htd", "tdrc", "gtd0", "trueonlinegtd", "wis", "treebackup"),
    *("vtrace", "ab", "fullis", "knownratio"),
)
_METHODS = {"tabular": 0, "importance": 3, "model": 2, "linear": 4, "neural": 6}


class Style(NamedTuple):
    color: str
    linestyle: str


def method_colour(name: str) -> str:
    return _PALETTE[_METHODS.get(name, 5)]


def agent_styles(names: Iterable[str]) -> dict[str, Style]:
    """Built-in agents keep their style, however their name is spelled. Others take a free one."""
    places: dict[str, int | None] = {}
    for name in names:
        plain = re.sub(r"[\W_]", "", str(name)).lower()
        known = [
            _AGENTS.index(each) for each in (plain, plain.removesuffix("td")) if each in _AGENTS
        ]
        places[name] = known[0] if known and known[0] not in places.values() else None
    free = (place for place in itertools.count() if place not in places.values())
    chosen = {name: next(free) if place is None else place for name, place in places.items()}
    return {
        name: Style(_PALETTE[place % len(_PALETTE)], _DASHES[place // len(_PALETTE) % len(_DASHES)])
        for name, place in chosen.items()
    }
