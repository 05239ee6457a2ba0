# SPDX-License-Identifier: GPL-2.0
"""Finds the paths that a file of Rust names, in `use` declarations and in code.

It reads tokens and compiles nothing, so it sees the code of every configuration. It follows the
names that the file itself imports, but not what another file re-exports.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

# From the name of a crate on. That of the file's own crate is "crate".
RustPath = tuple[str, ...]

TOKEN = re.compile(
    r"""
      (?P<ignored> \s+ | //[^\n]*
        | [bc]?r(?P<hashes>\#*)".*?"(?P=hashes)
        | [bc]?"(?:\\.|[^"\\])*"
        | b?'(?:\\.[^']*|[^'\\])' )
    | (?:r\#)?(?P<word>\w+) | :: | /\* | .
    """,
    re.VERBOSE | re.DOTALL,
)
COMMENT_MARK = re.compile(r"/\*|\*/")
# Those that can stand before a path which starts with `::`, and are no part of it.
KEYWORDS = "as break const dyn for if impl in let match mut return where while".split()


@dataclass(frozen=True)
class Token:
    text: str
    line: int


@dataclass(frozen=True)
class Reference:
    line: int
    module: RustPath
    """The module that it stands in."""
    path: RustPath
    through: RustPath | None = None
    """The import that it starts from, if it does."""


def end_of_comment(source: str, start: int) -> int:
    depth = 0
    for mark in COMMENT_MARK.finditer(source, start):
        depth += 1 if mark[0] == "/*" else -1
        if depth == 0:
            return mark.end()
    return len(source)


def tokenize(source: str) -> Iterator[Token]:
    """Leaves out comments, strings and characters."""
    position, line = 0, 1
    while match := TOKEN.match(source, position):
        end = match.end()
        if match[0] == "/*":
            end = end_of_comment(source, position)
        elif not match["ignored"]:
            yield Token(match["word"] or match[0], line)
        line += source.count("\n", position, end)
        position = end


class File:
    """The file of the module `module`."""

    def __init__(self, module: RustPath, source: str) -> None:
        self.module = module
        self.tokens = list(tokenize(source))
        self.declared: dict[RustPath, int] = {}
        """The line of each `mod`."""
        self._written: list[Reference] = []
        # By module and name. An import in a function counts for all of its module.
        self._imports: dict[tuple[RustPath, str], list[RustPath]] = defaultdict(list)
        self._position = 0
        while self._peek():
            self._read_block(module)

    def references(self) -> Iterator[Reference]:
        for written in self._written:
            for path, through in self._resolve(written.module, written.path, frozenset()):
                yield Reference(written.line, written.module, path, through)

    def _peek(self, ahead: int = 0) -> str:
        index = self._position + ahead
        return self.tokens[index].text if index < len(self.tokens) else ""

    def _take(self) -> str:
        text = self._peek()
        self._position += 1
        return text

    def _skip(self, text: str) -> bool:
        found = self._peek() == text
        self._position += found
        return found

    def _line(self) -> int:
        """Returns that of the token that was taken last."""
        return self.tokens[min(self._position, len(self.tokens)) - 1].line

    def _read_block(self, module: RustPath) -> None:
        while (text := self._take()) not in ("}", ""):
            if text == "{":
                self._read_block(module)
            elif text == "mod" and self._peek().isidentifier():
                child = (*module, self._take())
                self.declared[child] = self._line()
                if self._skip("{"):
                    self._read_block(child)
            elif text == "use" and self._peek() != "<":
                self._read_use_tree(module, ())
            elif text.isidentifier() and self._peek() == "::":
                self._read_path(module, text)

    def _read_path(self, module: RustPath, first: str) -> None:
        path, line = [] if first in KEYWORDS else [first], self._line()
        while self._peek() == "::" and self._peek(1).isidentifier():
            self._take()
            path.append(self._take())
        if path:
            self._written.append(Reference(line, module, tuple(path)))

    def _read_use_tree(self, module: RustPath, path: RustPath) -> None:
        self._skip("::")
        self._skip("$")
        if self._skip("{"):
            while self._peek() and not self._skip("}"):
                self._read_use_tree(module, path)
                self._skip(",")
            return
        word = self._take()
        if word != "self" or not path:
            path = (*path, word)
        if self._peek() == "::":
            self._read_use_tree(module, path)
            return
        self._written.append(Reference(self._line(), module, path))
        name = self._take() if self._skip("as") else path[-1]
        self._imports[module, name].append(path[:-1] if word == "*" else path)

    def _resolve(
        self, module: RustPath, path: RustPath, followed: frozenset[str]
    ) -> Iterator[tuple[RustPath, RustPath | None]]:
        """Yields all that `path` may stand for, each with the import that leads there."""
        if not path:
            return
        first = path[0]
        if first == "crate":
            yield path, None
        elif first in ("self", "super"):
            steps = path.count("super")
            rest = tuple(word for word in path if word not in ("self", "super"))
            yield module[: len(module) - steps] + rest, None
        elif (*module, first) in self.declared:
            yield module + path, None
        else:
            yield path, None
            name, rest = (first, path[1:]) if (module, first) in self._imports else ("*", path)
            if name in followed:
                return
            for target in self._imports.get((module, name), []):
                for base, _ in self._resolve(module, target, followed | {name}):
                    yield base + rest, (*base, "*") if name == "*" else base
