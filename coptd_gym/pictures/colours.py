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


def _own_place(name: str) -> int | None:
    plain = re.sub(r"[\W_]", "", name).lower()
    spellings = (plain, plain.removesuffix("td"))
    return next((_AGENTS.index(each) for each in spellings if each in _AGENTS), None)


def agent_styles(names: Iterable[str]) -> dict[str, Style]:
    """Built-in agents keep their style, however their name is spelled.

    A variant such as "COP-TD, tuned" has its agent's colour and other dashes. The rest take a
    style that is free.
    """
    places: dict[str, int | None] = dict.fromkeys(names)
    for name in places:
        if (own := _own_place(str(name))) not in places.values():
            places[name] = own
    for name, place in places.items():
        agent, comma, _ = str(name).partition(",")
        if place is None and comma and (own := _own_place(agent)) is not None:
            same_colour = range(own, len(_PALETTE) * len(_DASHES), len(_PALETTE))
            places[name] = next((each for each in same_colour if each not in places.values()), None)
    free = (place for place in itertools.count() if place not in places.values())
    chosen = {name: next(free) if place is None else place for name, place in places.items()}
    return {
        name: Style(_PALETTE[place % len(_PALETTE)], _DASHES[place // len(_PALETTE) % len(_DASHES)])
        for name, place in chosen.items()
    }
