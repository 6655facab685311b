"""Observations that are text, as numbers for whatever needs numbers."""

import functools
import itertools
import re
import zlib

import numpy as np

from coptd_gym._core.checks import Array

WORD_SLOTS = 128


@functools.lru_cache(2**14)
def word_counts(text: str) -> Array:
    """How often each word and each pair of neighbouring words occurs, hashed into a few slots.

    Hashing needs no vocabulary, so a word that was never seen before is no special case.
    """
    words = re.findall(r"\w+|[^\w\s]", text.casefold())
    terms = [*words, *map(" ".join, itertools.pairwise(words))]
    slots = [zlib.crc32(term.encode(errors="replace")) % WORD_SLOTS for term in terms]
    counts = np.bincount(np.array(slots, int), minlength=WORD_SLOTS).clip(max=255).astype(np.uint8)
    counts.flags.writeable = False
    return counts
