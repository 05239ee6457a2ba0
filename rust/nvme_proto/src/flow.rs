// SPDX-License-Identifier: GPL-2.0

//! Submission queue flow control (NVMe-oF §2.4).

/// How many commands a queue takes before its size is known. A host has use for only one.
const UNCONNECTED_CAPACITY: u16 = 8;

/// The host sent more commands than the queue holds, which is fatal to the association.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Overrun;

/// The controller's view of a submission queue.
///
/// An entry counts as consumed when its command completes. That makes the number of outstanding
/// commands, and so the memory that they take, subject to the same limit with and without flow
/// control.
#[derive(Debug)]
pub struct SubmissionQueue {
    /// One less than the number of entries.
    capacity: u16,
    outstanding: u16,
    head: Head,
}

#[derive(Clone, Copy, Debug)]
enum Head {
    Unconnected,
    At(u16),
    Disabled,
}

impl Default for SubmissionQueue {
    fn default() -> Self {
        Self {
            capacity: UNCONNECTED_CAPACITY,
            outstanding: 0,
            head: Head::Unconnected,
        }
    }
}

impl SubmissionQueue {
    /// Counts a command that arrived.
    #[inline]
    pub fn arrive(&mut self) -> Result<(), Overrun> {
        if self.outstanding >= self.capacity {
            return Err(Overrun);
        }
        self.outstanding = self.outstanding.saturating_add(1);
        Ok(())
    }

    /// Counts the completion of the Connect that created the queue, and returns its SQHD.
    pub fn complete_connect(&mut self, sqsize: u16, flow_control: bool) -> u16 {
        self.capacity = sqsize;
        self.head = if flow_control {
            Head::At(0)
        } else {
            Head::Disabled
        };
        let head = self.complete();
        if flow_control {
            head
        } else {
            u16::MAX
        }
    }

    /// Counts the completion of any other command, and returns its SQHD.
    #[inline]
    pub fn complete(&mut self) -> u16 {
        self.outstanding = self.outstanding.saturating_sub(1);
        let Head::At(head) = &mut self.head else {
            return 0;
        };
        *head = if *head < self.capacity {
            head.saturating_add(1)
        } else {
            0
        };
        *head
    }

    /// Tells whether every command has been completed.
    pub fn is_empty(&self) -> bool {
        self.outstanding == 0
    }

    /// Tells whether the host and we have agreed to go without flow control.
    #[inline]
    pub fn flow_control_disabled(&self) -> bool {
        matches!(self.head, Head::Disabled)
    }
}
