//! Memory that both the programs and the daemon write.

use core::cell::UnsafeCell;

/// A machine word in memory that both the kernel and the daemon touch.
///
/// `core::sync::atomic` has no read-modify-write on the eBPF target, hence volatile access.
#[repr(transparent)]
#[derive(Debug, Default)]
pub struct Shared<T>(UnsafeCell<T>);

impl<T: Copy> Shared<T> {
    /// Reads the word as it is now.
    #[inline(always)]
    pub fn get(&self) -> T {
        // SAFETY: the cell is aligned and live, and no reference to its inside is ever made.
        unsafe { self.0.get().read_volatile() }
    }

    /// Overwrites the word.
    #[inline(always)]
    pub fn set(&self, value: T) {
        // SAFETY: as in `get`.
        unsafe { self.0.get().write_volatile(value) }
    }

    /// The word's address, for an atomic operation.
    #[inline(always)]
    pub const fn as_ptr(&self) -> *mut T {
        self.0.get()
    }
}
