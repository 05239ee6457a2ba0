# SPDX-License-Identifier: GPL-2.0
"""The sections, symbols and relocations of a relocatable x86-64 object."""

import struct
from pathlib import Path
from typing import NamedTuple

_SYMTAB, _RELA = 2, 4
_ALLOCATED, _EXECUTABLE = 2, 4
_FUNCTION = 2
_PC_RELATIVE = {2, 4, 9, 41, 42}


class Section(NamedTuple):
    name: int
    type: int
    flags: int
    address: int
    offset: int
    size: int
    link: int
    info: int


class Symbol(NamedTuple):
    name: str
    is_function: bool
    section: int
    value: int
    size: int


class Place(NamedTuple):
    section: int
    offset: int


class Reference(NamedTuple):
    symbol: str
    target: Place


class Object:
    def __init__(self, path: Path) -> None:
        self._bytes = path.read_bytes()
        if self._bytes[:6] != b"\x7fELF\2\1" or self._bytes[16:20] != b"\1\0\x3e\0":
            raise ValueError(f"{path} is not a relocatable x86-64 object")
        table, size, count = struct.unpack_from("<Q10xHH", self._bytes, 40)
        self._sections = [
            Section(*struct.unpack_from("<IIQQQQII", self._bytes, table + index * size))
            for index in range(count)
        ]
        self.symbols = self._read_symbols()
        self.references = self._read_references()

    def read(self, place: Place, length: int) -> bytes:
        section = self._sections[place.section]
        end = min(place.offset + length, section.size)
        return self._bytes[section.offset + place.offset : section.offset + end]

    def is_code(self, place: Place) -> bool:
        return bool(self._sections[place.section].flags & _EXECUTABLE)

    def function_at(self, place: Place) -> str:
        for symbol in self.symbols:
            inside = symbol.value <= place.offset < symbol.value + symbol.size
            if symbol.is_function and symbol.section == place.section and inside:
                return symbol.name
        return "(data)"

    def _contents(self, section: Section) -> bytes:
        return self._bytes[section.offset : section.offset + section.size]

    def _read_symbols(self) -> list[Symbol]:
        table = next(section for section in self._sections if section.type == _SYMTAB)
        names = self._contents(self._sections[table.link])
        return [
            Symbol(names[at : names.index(0, at)].decode(), info & 15 == _FUNCTION, *rest)
            for at, info, *rest in struct.iter_unpack("<IBxHQQ", self._contents(table))
        ]

    def _read_references(self) -> dict[Place, Reference]:
        references = {}
        for table in self._sections:
            if table.type != _RELA or not self._sections[table.info].flags & _ALLOCATED:
                continue
            for offset, kind, index, addend in struct.iter_unpack("<QIIq", self._contents(table)):
                place, symbol = Place(table.info, offset), self.symbols[index]
                # The processor counts from the end of the operand.
                bias = 4 if kind in _PC_RELATIVE and self.is_code(place) else 0
                target = Place(symbol.section, symbol.value + addend + bias)
                references[place] = Reference(symbol.name, target)
        return references
