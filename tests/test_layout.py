"""Packages reach each other through their `__init__` only. import-linter checks their order."""

import ast
import re

from helpers import ROOT


def test_no_package_imports_anothers_private_module():
    for path in (ROOT / "coptd_gym").rglob("*.py"):
        home = path.relative_to(ROOT).parts[:-1]
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            for alias in node.names if isinstance(node, ast.ImportFrom) else ():
                parts = (*node.module.split("."), alias.name)
                owners = [parts[:i] for i, part in enumerate(parts) if re.match("_[a-z]", part)]
                if parts[0] == "coptd_gym":
                    assert all(home[: len(owner)] == owner for owner in owners), (path, parts)
