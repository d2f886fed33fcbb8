"""An extension for Griffe that turns what ``help()`` shows well into what the site shows well."""

import re
from typing import Any

import griffe


class AsMarkdown(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = as_markdown(obj.docstring.value)

    def on_class_members(self, *, cls: griffe.Class, **_: Any) -> None:
        # A subclass of Tensor takes its arguments in __new__, where Griffe does not look for them.
        if "__new__" in cls.members and "__init__" not in cls.members:
            cls.members["__init__"] = cls.members["__new__"]


def as_markdown(text: str) -> str:
    # Only under the plural heading does Griffe show a session as code.
    text = re.sub(r"^Example:$", "Examples:", text, flags=re.MULTILINE)
    text = re.sub(r":(?:class|func|meth|attr|mod):`~?", "`", text)
    # The reference pages lie one folder below the guides.
    return re.sub(r"\bdocs/([\w-]+\.md)(#[\w-]+)?", r"[docs/\1](../\1\2)", text)
