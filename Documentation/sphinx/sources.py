# SPDX-License-Identifier: GPL-2.0
"""Ties the manual to the rest of the tree.

The directive "abi" shows a file of Documentation/ABI. The role "log" quotes a message of the
module, with ... for what varies, and warns if the module's source does not have it.
"""

import re
import textwrap
from functools import cache
from pathlib import Path

from docutils import nodes  # type: ignore[import-untyped]
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.util.docutils import SphinxDirective, SphinxRole
from sphinx.util.typing import ExtensionMetadata

CHECKOUT = Path(__file__).resolve().parents[2]


def escaped(text: str) -> str:
    return re.sub(r"[\\*|`_]", r"\\\g<0>", text)


class Abi(SphinxDirective):
    required_arguments = 1

    def run(self) -> list[nodes.Node]:
        _, path = self.env.relfn2path(self.arguments[0])
        self.env.note_dependency(path)
        text = ""
        for entry in Path(path).read_text().split("What:")[1:]:
            fields, _, description = entry.partition("Description:\n")
            title = f"``{fields.split()[0]}``"
            body = escaped(textwrap.dedent(description.expandtabs()))
            text += f"{title}\n{'-' * len(title)}\n\n{body}\n"
        return self.parse_text_to_nodes(text, allow_section_headings=True)


@cache
def module_source() -> str:
    files = [*CHECKOUT.glob("drivers/**/*.rs"), *CHECKOUT.glob("rust/nvme_proto/src/**/*.rs")]
    return re.sub(r"\\\n\s*", "", "".join(file.read_text() for file in files))


class Log(SphinxRole):
    def run(self) -> tuple[list[nodes.Node], list[nodes.system_message]]:
        message = " ".join(self.text.split())
        if not all(part.strip() in module_source() for part in message.split("...")):
            logger = logging.getLogger(__name__)
            logger.warning("the module does not log: %s", message, location=self.get_location())
        return [nodes.literal(self.rawtext, message)], []


def setup(app: Sphinx) -> ExtensionMetadata:
    app.add_directive("abi", Abi)
    app.add_role("log", Log())
    return {"parallel_read_safe": True}
