"""What the releases offered still works: names, signatures and the manual's examples."""

import inspect
import pkgutil

import pytest
from helpers import SAMPLES, run_examples

RELEASED = [
    line.replace("<factory>", "...")
    for path in sorted(SAMPLES.glob("api_*.txt"))
    for line in path.read_text("utf-8").splitlines()
]


# These defaults changed so that an answer needs no setting up. The old values still work.
NEW_DEFAULTS = {
    ("OffPolicyEvaluationWrapper", "keep"),
    ("VectorOffPolicyEvaluationWrapper", "keep"),
    ("OffPolicyEvaluationCallback", "method"),
    ("OffPolicyEvaluationCallback", "every"),
}


def signature_of(text):
    namespace = {}
    exec(f"def released({text}: ...", namespace)
    return inspect.signature(namespace["released"])


@pytest.mark.parametrize("needs_sb3", [False, pytest.param(True, marks=pytest.mark.extras)])
def test_names_and_signatures(needs_sb3):
    for line in (each for each in RELEASED if (".sb3:" in each) == needs_sb3):
        name, _, arguments = line.partition("(")
        found = pkgutil.resolve_name(name)
        if not arguments or name == "coptd_gym:Report":  # it takes private types; evaluate makes it
            continue
        old, new = signature_of(arguments).parameters, inspect.signature(found).parameters
        for place, (key, each) in enumerate(old.items()):
            assert key in new and new[key].kind == each.kind, (name, key)
            assert each.kind >= each.KEYWORD_ONLY or list(new).index(key) == place, (name, key)
            if (name.partition(":")[2], key) not in NEW_DEFAULTS:
                assert each.default in (..., each.empty, new[key].default), (name, key)
        assert all(new[key].default is not new[key].empty for key in set(new) - set(old)), name


@pytest.mark.extras
@pytest.mark.filterwarnings("ignore::UserWarning:minari")
@pytest.mark.parametrize(
    "page", sorted((SAMPLES / "examples_0_1").iterdir()), ids=lambda page: page.stem
)
def test_examples(page, tmp_path, monkeypatch):
    assert run_examples(page, tmp_path, monkeypatch) > 0
