"""A Griffe extension for the manual. Markdown would take a docstring's `>>>` for a quotation."""

import re
from typing import Any

import griffe


class FenceDoctests(griffe.Extension):
    def on_class_members(self, *, cls: griffe.Class, **_: Any) -> None:
        """Methods that only the library itself calls are left out."""
        for name, member in list(cls.members.items()):
            if (
                not member.is_alias
                and member.docstring
                and member.docstring.value.startswith("Internal.")
            ):
                cls.del_member(name)

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            text = re.sub(r" +# doctest:.*", "", obj.docstring.value)
            obj.docstring.value = re.sub(
                r"^>>> .*(\n.+)*", r"```pycon\n\g<0>\n```", text, flags=re.M
            )
