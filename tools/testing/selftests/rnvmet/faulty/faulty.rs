// SPDX-License-Identifier: GPL-2.0

//! Commits one fault of each kind that the debug kernel must report. It is wrong on purpose.

use core::hint::black_box;
use kernel::{new_mutex, new_spinlock, prelude::*};

module! {
    type: Faulty,
    name: "faulty",
    description: "Faults for the debug kernel to find",
    license: "GPL",
}

struct Faulty;

impl kernel::Module for Faulty {
    fn init(_module: &'static ThisModule) -> Result<Self> {
        // The first report of any kind switches lockdep off.
        invert_locks()?;
        sleep_under_a_spinlock()?;
        use_after_free()?;
        leak()?;
        kernel::warn_on!(true);
        Ok(Self)
    }
}

fn invert_locks() -> Result {
    let first = KBox::pin_init(new_mutex!(()), GFP_KERNEL)?;
    let second = KBox::pin_init(new_mutex!(()), GFP_KERNEL)?;
    drop((first.lock(), second.lock()));
    drop((second.lock(), first.lock()));
    Ok(())
}

fn sleep_under_a_spinlock() -> Result {
    let lock = KBox::pin_init(new_spinlock!(()), GFP_KERNEL)?;
    let _guard = lock.lock();
    kernel::task::might_sleep();
    Ok(())
}

#[inline(never)]
fn use_after_free() -> Result {
    let number = KBox::new(0u64, GFP_KERNEL)?;
    let dangling = black_box(&raw const *number);
    drop(number);
    // SAFETY: None. This is the fault.
    black_box(unsafe { dangling.read() });
    Ok(())
}

/// Several objects, since a stale pointer on a stack hides one from kmemleak.
fn leak() -> Result {
    for _ in 0..8 {
        KBox::leak(KBox::new([0x5au8; 100], GFP_KERNEL)?);
    }
    Ok(())
}
