# SPDX-License-Identifier: GPL-2.0
"""Judges the TAP of each program, and nests it in the TAP of the whole run."""

import re

RESULT = re.compile(r"^(not )?ok\b(.*)$", re.MULTILINE)
PLAN = re.compile(r"^1\.\.(\d+)", re.MULTILINE)
EXCUSE = re.compile(r"#\s*(skip|todo|xfail)", re.IGNORECASE)
# The comments before a failed case, without the kernel's log that lib.sh adds to them.
DIAGNOSIS = re.compile(r"((?:^#.*\n)+)not ok\b(.*)$", re.MULTILINE)
KERNEL_LOG = "# the kernel's log ends:"
REPEATED_LINES = 12


class Report:
    def __init__(self, programs: int) -> None:
        self.programs = 0
        self.passed = 0
        self.failures: list[str] = []
        self.reasons: dict[str, list[str]] = {}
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
        for comments, case in DIAGNOSIS.findall(output):
            lines = comments.partition(KERNEL_LOG)[0].splitlines()
            self.reasons[f"{name}: {case.strip()}"] = lines[-REPEATED_LINES:]

    def fail(self, what: str, output: str) -> None:
        """Counts a failure that belongs to no program."""
        for line in output.splitlines():
            print(f"# {line}", flush=True)
        self.failures.append(what)

    def finish(self) -> bool:
        for failure in self.failures:
            print(f"# FAILED {failure}")
            for line in self.reasons.get(failure, []):
                print(f"# {line}")
        print(f"{self.passed} passed, {len(self.failures)} failed")
        return not self.failures
