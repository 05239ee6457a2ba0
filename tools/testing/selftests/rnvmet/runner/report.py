# SPDX-License-Identifier: GPL-2.0
"""Judges the TAP of each program, and nests it in the TAP of the whole run."""

import re

RESULT = re.compile(r"^(not )?ok\b(.*)$", re.MULTILINE)
PLAN = re.compile(r"^1\.\.(\d+)", re.MULTILINE)
EXCUSE = re.compile(r"#\s*(skip|todo|xfail)", re.IGNORECASE)


class Report:
    def __init__(self, programs: int) -> None:
        self.programs = 0
        self.passed = 0
        self.failures: list[str] = []
        print(f"TAP version 13\n1..{programs}", flush=True)

    def add(self, name: str, output: str, trouble: str = "") -> None:
        """Counts a program's cases. `trouble` is what was wrong with its ending, if anything."""
        results = RESULT.findall(output)
        failures = [case.strip() for negated, case in results if negated or EXCUSE.search(case)]
        self.passed += len(results) - len(failures)

        plan = PLAN.search(output)
        if not results or not plan or int(plan[1]) != len(results):
            planned = plan[1] if plan else "no"
            failures.append(f"ran {len(results)} of {planned} planned cases; {trouble}".strip("; "))
        elif trouble and not failures:
            failures.append(trouble)

        self.programs += 1
        print(f"# selftests: rnvmet: {name}")
        for line in [*output.splitlines(), *filter(None, [trouble])]:
            print(f"# {line}")
        print(f"{'not ok' if failures else 'ok'} {self.programs} {name}", flush=True)
        self.failures += [f"{name}: {failure}" for failure in failures]

    def fail(self, what: str, output: str) -> None:
        """Counts a failure that belongs to no program."""
        for line in output.splitlines():
            print(f"# {line}", flush=True)
        self.failures.append(what)

    def finish(self) -> bool:
        for failure in self.failures:
            print(f"# FAILED {failure}")
        print(f"{self.passed} passed, {len(self.failures)} failed")
        return not self.failures
