// SPDX-License-Identifier: GPL-2.0

//! The job that accepts the connections of a port, as a [`Listener`].

use crate::{model::transport::Listener, refusal::Verdict};
use kernel::prelude::*;
use kernel_ext::{
    task::{Job, Task, Waker},
    wait_group::{Member, WaitGroup},
};

/// Starts the job that `make` returns, which must end when its endpoint is closed.
///
/// Dropping the listener wakes the job, and waits until that has dropped the [`Member`].
pub(super) fn start<J: Job + 'static>(
    task: Task,
    make: impl FnOnce(Member) -> J,
) -> Verdict<KBox<dyn Listener>> {
    let running = WaitGroup::new()?;
    let job = KBox::new(make(running.join()), GFP_KERNEL)?;
    let handle = KBox::new_uninit(GFP_KERNEL)?.write(Handle {
        waker: task.waker(),
        running: Some(running),
    });
    task.start(job);
    Ok(handle)
}

struct Handle {
    waker: Waker,
    running: Option<WaitGroup>,
}

impl Listener for Handle {}

impl Drop for Handle {
    fn drop(&mut self) {
        self.waker.wake();
        if let Some(running) = self.running.take() {
            running.wait();
        }
    }
}
