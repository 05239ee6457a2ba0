// SPDX-License-Identifier: GPL-2.0

//! Copying data in bulk.

/// As [`core::ptr::copy_nonoverlapping`].
///
/// On an x86 CPU without FSRM, the kernel's `memcpy` is a loop even for a whole page, and takes twice
/// as long as the string instruction that `copy_from_user` has there. With FSRM, both are the same.
///
/// # Safety
///
/// As for that function.
#[inline(always)]
pub(crate) unsafe fn copy(from: *const u8, to: *mut u8, len: usize) {
    // The sanitizers do not see into assembly.
    #[cfg(all(CONFIG_X86_64, not(any(CONFIG_KASAN, CONFIG_KMSAN))))]
    if len >= 512 {
        let last = len.wrapping_sub(8);
        // SAFETY: By the contract both have `len` bytes, and they do not overlap. The whole words,
        // and the last eight bytes, lie within those. The direction flag is clear in Rust code.
        unsafe {
            core::arch::asm!(
                "rep movsq",
                inout("rsi") from => _,
                inout("rdi") to => _,
                inout("rcx") len / 8 => _,
                options(nostack, preserves_flags),
            );
            core::ptr::copy_nonoverlapping(from.add(last), to.add(last), 8);
        }
        return;
    }
    // SAFETY: By the contract.
    unsafe { core::ptr::copy_nonoverlapping(from, to, len) };
}
