"""The examples in the README and the docs run, in the order that a reader meets them."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

import coptd_gym as cg
from coptd_gym.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(
        r"^```(python|sh)\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.mark.filterwarnings("ignore::UserWarning:minari")
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.extras] * (page.stem == "integrations"))
        for page in PAGES
        if examples(page)
    ],
)
def test_examples(page, tmp_path, monkeypatch):
    for folder in ("envs", "agents"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "minari"))
    namespace = {"__name__": "example"}
    for language, code in examples(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        else:
            for command in re.findall(r"\bcoptd (.*)", code.replace("\\\n", " ")):
                assert main(shlex.split(command)) == 0, command


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(
            r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")
        ):
            path = page.parent / target if target else page
            assert path.exists(), (page.name, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
                assert anchor in [each.lower().replace(" ", "-") for each in headings], (
                    page.name,
                    anchor,
                )


def test_the_api_page_lists_every_export():
    assert set(cg.__all__) <= set(
        re.findall(r"`(\w+)`", (ROOT / "docs" / "api.md").read_text("utf-8"))
    )
