# SPDX-License-Identifier: GPL-2.0
"""Runs the selftests in QEMU guests, and prints TAP and the totals. A skip is a failure."""

import argparse
import compileall
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

from jobs import CHECKOUT, SUITE, Boot, Job
from report import Report
from selection import select

BOOT_SECONDS = 300
# By how much every deadline is stretched.
SLOWNESS = {"stock": 1, "debug": 4}
# Where in the checkout the modules of each kernel are built.
BUILDS = {"stock": ".", "debug": "target/debug-kernel"}


def environment(job: Job) -> list[str]:
    return [
        f"RNVMET_TRANSPORT={job.transport}",
        f"RNVMET_RDMA_DRIVER={job.rdma_driver}",
        f"RNVMET_CASES={job.cases}",
        f"RNVMET_EXCLUDED={job.excluded}",
    ]


def in_order(jobs: list[Job]) -> list[Job]:
    """What is likely to be short comes last, so that the guests end together.

    A job that shares its boot with few others costs a boot more. Among the rest, the long ones have
    asked for more time, or start many processes from the shell, or are large.
    """
    sharers = Counter(job.boot for job in jobs)

    def rank(job: Job) -> tuple[int, ...]:
        in_python, size = job.program.suffix == ".py", job.program.stat().st_size
        return job.in_guest, sharers[job.boot], -job.timeout, in_python, -size

    return sorted(jobs, key=rank)


@dataclass
class Worker:
    """A guest, or a program that runs outside one. runner/guest describes its directory."""

    process: subprocess.Popen[bytes]
    directory: Path
    boot: Boot | None
    slowness: int
    job: Job | None = None
    deadline: float = 0
    turn: int = 0

    def path(self, suffix: str) -> Path:
        return self.directory / f"{self.turn}.{suffix}"

    def read(self, suffix: str) -> str:
        path = self.path(suffix)
        return path.read_text(errors="replace") if path.exists() else ""

    def give(self, job: Job | None) -> None:
        """Hands over the next job, or with None the order to power off."""
        self.turn += 1
        self.job = job
        timeout = job.timeout * self.slowness if job else 0
        self.deadline = time.monotonic() + BOOT_SECONDS * self.slowness + timeout
        words = [str(timeout), *environment(job), str(job.program.relative_to(SUITE))] if job else []
        self.path("new").write_text("".join(f"{word}\n" for word in words))
        self.path("new").rename(self.path("job"))


class Run:
    def __init__(self, jobs: list[Job], options: argparse.Namespace, scratch: Path) -> None:
        self.waiting = in_order(jobs)
        self.options = options
        self.scratch = scratch
        self.workers: list[Worker] = []
        self.report = Report(len(jobs))

    def start_worker(self) -> None:
        job = self.waiting.pop(0)
        directory = Path(tempfile.mkdtemp(dir=self.scratch))
        settings = [f"RNVMET_TARGET={self.options.target}"]
        settings += [f"RNVMET_SAMPLE={'1' if self.options.quick else ''}"]
        kernel = self.options.kernel
        settings += [f"RNVMET_KERNEL={kernel}", f"RNVMET_SLOWNESS={SLOWNESS[kernel]}"]
        settings += [f"RNVMET_BUILD={BUILDS[kernel]}", f"RNVMET_SEED={self.options.seed}"]
        if job.in_guest:
            command = ["tools/vm/run", "--no-build", "--target", self.options.target]
            command += ["--kernel", kernel]
            command += ["--timeout", "0", "--share", str(directory)]
            command += ["--append", job.boot.kernel_args]
            command += [f"--qemu={argument}" for argument in job.boot.qemu_args]
            command += ["--", "env", *settings, str(SUITE.relative_to(CHECKOUT) / "runner/guest")]
        else:
            command = ["env", *settings, *environment(job), str(job.program)]
        with (directory / ("guest.log" if job.in_guest else "1.log")).open("w") as log:
            process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        worker = Worker(process, directory, job.boot if job.in_guest else None, SLOWNESS[kernel])
        worker.give(job)
        self.workers.append(worker)

    def next_job_for(self, worker: Worker) -> Job | None:
        for job in self.waiting:
            if job.in_guest and job.boot == worker.boot:
                self.waiting.remove(job)
                return job
        return None

    def tend(self, worker: Worker) -> None:
        if time.monotonic() > worker.deadline:
            worker.process.terminate()
        status = worker.process.poll()
        if worker.job and worker.path("done").exists():
            self.report.add(worker.job.name, worker.read("log"), worker.read("done").strip())
            worker.give(self.next_job_for(worker))
        elif status is not None:
            self.workers.remove(worker)
            self.account_for_end(worker, status)

    def account_for_end(self, worker: Worker, status: int) -> None:
        if worker.job and not worker.job.in_guest:
            trouble = f"exit status {status}" if status else ""
            self.report.add(worker.job.name, worker.read("log"), trouble)
            return
        last_words = (worker.directory / "guest.log").read_text(errors="replace")
        if worker.job:
            trouble = f"its guest ended with status {status}"
            self.report.add(worker.job.name, worker.read("log") + last_words, trouble)
        elif status:
            self.report.fail(f"a guest ended with status {status} after its tests", last_words)

    def run(self) -> bool:
        try:
            while self.waiting or self.workers:
                while self.waiting and len(self.workers) < self.options.guests:
                    self.start_worker()
                time.sleep(0.05)
                for worker in list(self.workers):
                    self.tend(worker)
        finally:
            for worker in self.workers:
                worker.process.terminate()
                worker.process.wait()
        return self.report.finish()


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="run", description=__doc__)
    parser.add_argument("tests", nargs="*", help="PROGRAM or PROGRAM:TRANSPORT, with wildcards")
    parser.add_argument("--list", action="store_true", help="name the tests and run none")
    lists = parser.add_mutually_exclusive_group()
    lists.add_argument("--long", action="store_true", help="those named in the file long")
    lists.add_argument("--quick", action="store_true", help="with --debug: those in debug-quick")
    parser.add_argument(
        "--debug",
        action="store_const",
        dest="kernel",
        const="debug",
        default="stock",
        help="on the debug kernel, with a scan for leaks in each guest",
    )
    parser.add_argument("--cases", default="", metavar="REGEX", help="only cases that match")
    parser.add_argument("--seed", default="", help="for the failover tests, in place of a new one")
    parser.add_argument("--target", choices=["rnvmet", "nvmet"], default="rnvmet")
    parser.add_argument("--guests", type=int, choices=range(1, 17), default=2, metavar="N")
    parser.add_argument("--no-build", action="store_true", help="take rnvmet.ko as it is")
    options = parser.parse_intermixed_args()
    if options.quick and options.kernel != "debug":
        parser.error("--quick needs --debug")
    return options


def build_command(kernel: str, module: str) -> str:
    """Builds the test module in that directory of the suite, or without one rnvmet."""
    directory = SUITE.relative_to(CHECKOUT) / module
    if kernel == "debug":
        return f"tools/vm/build-for-debug {directory if module else ''}"
    if module:
        return f'make -s -C "$KDIR" M="$PWD/{directory}" modules'
    # The linters may be building it too.
    return f"flock . make -s -j{os.cpu_count()}"


def main() -> int:
    options = parse_options()
    jobs = select(options.tests, options.kernel, options.long, options.quick)
    if options.cases:
        jobs = [replace(job, cases=options.cases, excluded="") for job in jobs]
    if options.list:
        print("\n".join(job.name for job in jobs))
        return 0

    os.chdir(CHECKOUT)
    build = options.target == "rnvmet" and not options.no_build
    commands = [build_command(options.kernel, "")] if build else []
    commands += sorted({build_command(options.kernel, job.module) for job in jobs if job.module})
    for command in commands + sorted({job.prepare for job in jobs if job.prepare}):
        if subprocess.run(command, shell=True, stdout=sys.stderr, check=False).returncode:
            print(f"# FAILED {command}\n0 passed, 1 failed")
            return 1
    # The guests cannot write byte code to the checkout, and are slow to compile it.
    compileall.compile_dir(SUITE / "lib", quiet=1)

    # By way of an exception, so that the guests are ended too.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    with tempfile.TemporaryDirectory(prefix="rnvmet-selftests.") as scratch:
        return 0 if Run(jobs, options, Path(scratch)).run() else 1


if __name__ == "__main__":
    sys.exit(main())
