"""Reading the TOML files that users type, and the code that those files name."""

import functools
import importlib
import inspect
import re
import sys
import tomllib
from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from typing import Any

from coptd_gym._checks import nearest
from coptd_gym._text_files import decoded

FORMAT_VERSION = 1
_REFERENCE = re.compile(r"[A-Za-z_][\w.]*:[A-Za-z_][\w.]*")


def read_toml(path: Path, keys: Collection[str]) -> dict[str, Any]:
    """The file's content less its `version`, however Windows saved it."""
    try:
        text = decoded(path.read_bytes())
        content = tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except UnicodeDecodeError as error:
        line = error.object[: error.start].count(b"\n") + 1
        raise ValueError(f"{path}: line {line} is not UTF-8 or UTF-16. Save it as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path} is not valid TOML: {error}") from None
    version = content.pop("version", 1)
    if type(version) is not int or version < 1:
        raise ValueError(f"{path}: version must be a number such as 1, got {version!r}.")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version!r}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade coptd-gym."
        )
    check_keys(str(path), content, [*keys, "version"])
    return content


def check_keys(where: str, keys: Iterable[str], valid: Collection[str]) -> None:
    for key in keys:
        if key not in valid:
            hint = f"Did you mean {nearest(key, valid)!r}?" if valid else "It takes none."
            raise ValueError(f"{where}: unknown key {key!r}. {hint}")


def keywords_of(function: Callable[..., Any]) -> list[str] | None:
    """The keywords that a function or class takes; None if it takes any."""
    parameters = inspect.signature(function).parameters.values()
    if any(each.kind is each.VAR_KEYWORD for each in parameters):
        return None
    return [each.name for each in parameters]


def call(where: str, function: Callable[..., Any], *args: Any, **options: Any) -> Any:
    """Call with options from a file, naming the file if they are wrong."""
    valid = keywords_of(function)
    if valid is not None:
        check_keys(where, options, valid[len(args) :])
    try:
        return function(*args, **options)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{where}: {error}") from error


def is_reference(text: Any) -> bool:
    return isinstance(text, str) and _REFERENCE.fullmatch(text) is not None


def is_data_file(text: Any) -> bool:
    return isinstance(text, str) and text.endswith((".npy", ".zip", ".zip:greedy"))


def resolve(reference: str, folder: Path) -> Any:
    """What `module:attribute` names. The module may lie in `folder` or the working one."""
    name, _, attribute = reference.partition(":")
    # Appended, so that no file of the user's can shadow an installed package.
    sys.path.extend(each for each in {str(folder), str(Path.cwd())} if each not in sys.path)
    importlib.invalidate_caches()
    try:
        return functools.reduce(getattr, attribute.split("."), importlib.import_module(name))
    except (ImportError, AttributeError) as error:
        raise ValueError(
            f"Cannot find {reference!r}: {error}. Check the name and the folder."
        ) from error


def named_files(content: Any, folder: Path) -> list[Path]:
    """The modules and data files that settings name, since results depend on them too."""
    if isinstance(content, dict | list | tuple):
        parts = content.values() if isinstance(content, dict) else content
        return [file for part in parts for file in named_files(part, folder)]
    if is_reference(content) and not content.endswith(".zip:greedy"):
        try:
            resolve(content, folder)
        except ValueError:
            return []  # an environment's id, say
        source = getattr(sys.modules[content.partition(":")[0]], "__file__", None)
        return [Path(source)] if source else []
    if is_data_file(content):
        return [folder / content.removesuffix(":greedy")]
    return []
