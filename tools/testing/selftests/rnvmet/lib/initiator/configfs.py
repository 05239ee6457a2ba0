# SPDX-License-Identifier: GPL-2.0
"""Configuration of the target, undone in reverse order on `close()`."""

import os

from .system import write_file

ROOT = "/sys/kernel/config/nvmet"


class Node:
    """A configfs directory."""

    def __init__(self, tree: "Tree", path: str) -> None:
        self.tree = tree
        self.path = path
        self.name = os.path.basename(path)

    def set(self, **attributes: object) -> None:
        for attribute, value in attributes.items():
            write_file(f"{self.path}/{attribute}", value)

    def get(self, attribute: str) -> str:
        with open(f"{self.path}/{attribute}", "rb") as file:
            return file.read().decode().strip()

    def child(self, path: str) -> "Node":
        return Node(self.tree, f"{self.path}/{path}")

    def make(self, path: str, **attributes: object) -> "Node":
        node = self.child(path)
        os.mkdir(node.path)
        self.tree.made.append(node.path)
        node.set(**attributes)
        return node

    def link(self, group: str, target: "Node") -> "Node":
        node = self.child(f"{group}/{target.name}")
        os.symlink(target.path, node.path)
        self.tree.made.append(node.path)
        return node

    def remove(self) -> None:
        self.tree.made.remove(self.path)
        _remove(self.path)


def _remove(path: str) -> None:
    if os.path.islink(path):
        os.unlink(path)
    else:
        os.rmdir(path)


class Tree(Node):
    def __init__(self) -> None:
        super().__init__(self, ROOT)
        self.made: list[str] = []

    def close(self) -> None:
        while self.made:
            _remove(self.made.pop())

    def subsystem(self, nqn: str, **attributes: object) -> Node:
        return self.make(f"subsystems/{nqn}", **{"attr_allow_any_host": 1, **attributes})

    def namespace(self, subsystem: Node, nsid: int, path: str, **attributes: object) -> Node:
        return subsystem.make(f"namespaces/{nsid}", device_path=path, **attributes, enable=1)
