// SPDX-License-Identifier: GPL-2.0

//! A second process for the writes that wait for a disk.
//!
//! The kernel cannot interrupt such a write, and a process cannot end while a thread is in one.

use super::write_attribute;
use std::{
    env,
    io::{self, BufRead, BufReader, Write},
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::{ChildStdin, Command, Stdio},
    sync::mpsc::{self, Receiver, RecvTimeoutError},
    thread,
    time::Duration,
};

/// What the program is called when it is that process.
const NAME: &str = "rnvmetctl-writer";

/// The process ends when this is dropped and its write is over.
pub struct Writer {
    requests: ChildStdin,
    /// An errno for each, or 0.
    answers: Receiver<i32>,
}

impl Writer {
    pub fn start() -> io::Result<Self> {
        let mut child = Command::new("/proc/self/exe")
            .arg0(NAME)
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()?;
        let pipes = child.stdin.take().zip(child.stdout.take());
        let (requests, output) = pipes.ok_or(io::ErrorKind::BrokenPipe)?;
        let (sender, answers) = mpsc::channel();
        thread::spawn(move || {
            let lines = BufReader::new(output).lines();
            for errno in lines.map_while(|line| line.ok()?.parse().ok()) {
                let _ = sender.send(errno);
            }
            child.wait()
        });
        Ok(Self { requests, answers })
    }

    pub fn begin(&mut self, path: &Path, value: &str) -> io::Result<()> {
        let request = serde_json::to_string(&(path, value))? + "\n";
        self.requests.write_all(request.as_bytes())
    }

    /// Returns `None` if the write is not over after `patience`.
    pub fn result(&self, patience: Duration) -> Option<io::Result<()>> {
        match self.answers.recv_timeout(patience) {
            Ok(0) => Some(Ok(())),
            Ok(errno) => Some(Err(io::Error::from_raw_os_error(errno))),
            Err(RecvTimeoutError::Timeout) => None,
            Err(RecvTimeoutError::Disconnected) => Some(Err(io::Error::other("it was killed"))),
        }
    }
}

pub fn is_this_process() -> bool {
    env::args_os().next().is_some_and(|name| name == NAME)
}

pub fn serve() -> io::Result<()> {
    for request in io::stdin().lines() {
        let (path, value): (PathBuf, String) = serde_json::from_str(&request?)?;
        let failure = write_attribute(&path, &value).err();
        let errno = failure.map_or(0, |error| error.raw_os_error().unwrap_or(-1));
        writeln!(io::stdout(), "{errno}")?;
    }
    Ok(())
}
