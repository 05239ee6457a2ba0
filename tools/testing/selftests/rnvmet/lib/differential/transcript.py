# SPDX-License-Identifier: GPL-2.0
"""Outcomes as text. Two targets agree if their transcripts are equal.

A transcript maps the name of each sequence to its lines. A line is a pair of a heading, such as
the attribute that is written, and a detail. Its file gives a heading only when that changes.
"""

import itertools
import re
from functools import cache

from . import intended
from .sequences import BASELINES, DEFAULTS, PREAMBLE

LEGEND = """\
# "== NAME" starts a sequence on the empty tree. Under "write PATH" is each value with its result,
# and after "->" the texts that it changed. a{256} stands for 256 times "a".
#
# Under "in the end" is the tree: the mode and text of each entry. Left out is whatever is as in
# the same kind of directory after "new objects".
"""
# The name of an object or a link.
NAME = re.compile(r"(hosts|subsystems|namespaces|ports|referrals|ana_groups)/[^/]+")
RUN = re.compile(r"(.)\1{15,}")


@cache
def _shorten(text):
    return RUN.sub(lambda run: f"{run[1]}{{{len(run[0])}}}", text) if len(text) > 15 else text


def _step_line(step):
    op = step.op
    detail = f"{op.value!a} {step.result}" if op.value else step.result
    if step.result == "ok" and step.changes:
        texts = (
            ascii(text) if path == op.path else f"{path.rpartition('/')[2]}={text!a}"
            for path, text in step.changes.items()
        )
        detail += f" -> {' '.join(texts)}"
    return f"{op.verb} {ascii(op.path)[1:-1]}", detail


def _step_lines(steps, preamble):
    same = 0
    for ours, theirs in zip(steps, preamble, strict=False):
        if ours != theirs:
            break
        same += 1
    if same:
        yield f'as in "{PREAMBLE}"', f"the first {same} steps"
    yield from map(_step_line, steps[same:])


@cache
def _kind(path):
    return NAME.sub(r"\1/*", path)


def _defaults(listing):
    """For each kind of directory, the entries that come with it."""
    defaults = {}
    for path, entry in listing.items():
        directory, _, name = _kind(path).rpartition("/")
        if name != "*":
            defaults.setdefault(directory, {})[name] = entry
    return defaults


def _listing_lines(listing, defaults):
    directories = {"": {}} | {path: {} for path, (mode, _) in listing.items() if mode[0] == "4"}
    for path, entry in listing.items():
        directory, _, name = path.rpartition("/")
        directories[directory][name] = entry
    for directory, entries in sorted(directories.items()):
        usual = defaults.get(_kind(directory), {})
        for name in sorted(entries.keys() | usual.keys()):
            entry = entries.get(name)
            if entry != usual.get(name):
                state = f"{entry[0]} {entry[1]!a}".removesuffix(" ''") if entry else "is missing"
                yield f"in the end /{ascii(directory)[1:-1]}", f"{ascii(name)[1:-1]} {state}"


def of(outcomes):
    """The transcript of outcomes by name, among which must be the BASELINES."""
    defaults = _defaults(outcomes[DEFAULTS].listing)
    transcript = {}
    for name, (steps, listing) in outcomes.items():
        lines = itertools.chain(
            _step_lines(steps, [] if name in BASELINES else outcomes[PREAMBLE].steps),
            _listing_lines(listing, {} if name == DEFAULTS else defaults),
        )
        transcript[name] = [(_shorten(heading), _shorten(detail)) for heading, detail in lines]
    return transcript


def to_text(transcript):
    text = [LEGEND]
    for name, lines in transcript.items():
        text.append(f"\n== {name}\n")
        for heading, group in itertools.groupby(lines, lambda line: line[0]):
            details = [detail for _, detail in group]
            separator = "\t" if len(details) == 1 else "\n\t"
            text.append(separator.join([heading, *details]) + "\n")
    return "".join(text)


def from_text(text):
    transcript = {}
    lines, heading = [], ""
    for line in text.splitlines():
        if line.startswith("== "):
            lines = transcript[line[3:]] = []
        elif line and line[0] != "#":
            new_heading, _, detail = line.partition("\t")
            heading = new_heading or heading
            if detail:
                lines.append((heading, detail))
    return transcript


def differences(ours, theirs):
    """Compares the lines of one sequence."""
    expected = [intended.with_own_mode(line) for line in theirs]
    if ours == expected:
        return
    # Imported late: under emulation it costs a passing run a noticeable time.
    import difflib

    matcher = difflib.SequenceMatcher(a=ours, b=expected, autojunk=False)
    for tag, our_start, our_end, start, end in matcher.get_opcodes():
        if tag != "equal":
            yield from (f"rnvmet: {': '.join(line)}" for line in ours[our_start:our_end])
            yield from (f"nvmet:  {': '.join(line)}" for line in expected[start:end])
