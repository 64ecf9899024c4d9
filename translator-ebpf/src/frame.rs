//! Bounds-checked access to the packet, the same for both hooks.

use core::mem::MaybeUninit;

use aya_ebpf::{
    helpers::{bpf_skb_load_bytes, bpf_skb_store_bytes},
    programs::{TcContext, XdpContext},
};
use translator_common::Reason;

pub const ETHERNET_LEN: usize = 14;

/// `T` is always made of integers, so any bytes are a valid value.
pub trait Frame {
    fn read<T: Copy>(&self, offset: usize) -> Option<T>;

    fn write<T: Copy>(&self, offset: usize, value: &T) -> Result<(), Reason>;

    /// Whether it is several packets, which the kernel has yet to cut apart.
    #[inline(always)]
    fn is_batch(&self) -> bool {
        false
    }
}

/// Frames and all offsets that we use are even. Saying so halves the loads and stores of an
/// unaligned copy.
#[repr(C, packed(2))]
struct Even<T>(T, [u16; 0]);

#[inline(always)]
fn within<T>(start: usize, end: usize, offset: usize) -> Option<*mut Even<T>> {
    let at = start + offset;
    (at + size_of::<T>() <= end).then_some(at as *mut Even<T>)
}

impl Frame for XdpContext {
    #[inline(always)]
    fn read<T: Copy>(&self, offset: usize) -> Option<T> {
        let at = within::<T>(self.data(), self.data_end(), offset)?;
        // SAFETY: `within` checked the bounds.
        Some(unsafe { (*at).0 })
    }

    #[inline(always)]
    fn write<T: Copy>(&self, offset: usize, value: &T) -> Result<(), Reason> {
        let at = within::<T>(self.data(), self.data_end(), offset).ok_or(Reason::RewriteFailed)?;
        // SAFETY: `within` checked the bounds.
        unsafe { (*at).0 = *value };
        Ok(())
    }
}

// The helpers also reach headers outside the linear part, and unshare a cloned packet.
impl Frame for TcContext {
    #[inline(always)]
    fn read<T: Copy>(&self, offset: usize) -> Option<T> {
        if let Some(at) = within::<T>(self.data(), self.data_end(), offset) {
            // SAFETY: `within` checked the bounds.
            return Some(unsafe { (*at).0 });
        }
        let mut value = MaybeUninit::<T>::uninit();
        let to = value.as_mut_ptr().cast();
        let len = size_of::<T>() as u32;
        // SAFETY: the helper checks the packet's bounds, and fills all of `value` when it succeeds.
        unsafe {
            (bpf_skb_load_bytes(self.skb.skb.cast(), offset as u32, to, len) == 0)
                .then(|| value.assume_init())
        }
    }

    #[inline(always)]
    fn write<T: Copy>(&self, offset: usize, value: &T) -> Result<(), Reason> {
        store(self, offset, value, 0)
    }

    #[inline(always)]
    fn is_batch(&self) -> bool {
        // SAFETY: the kernel's context is valid for the whole run of the program.
        unsafe { (*self.skb.skb).gso_size != 0 }
    }
}

#[inline(always)]
pub fn store<T: Copy>(
    context: &TcContext,
    offset: usize,
    value: &T,
    flags: u64,
) -> Result<(), Reason> {
    let from = core::ptr::from_ref(value).cast();
    let len = size_of::<T>() as u32;
    // SAFETY: `from` points to `len` bytes, and the helper checks the packet's bounds.
    succeeded(unsafe { bpf_skb_store_bytes(context.skb.skb, offset as u32, from, len, flags) })
}

#[inline(always)]
pub fn succeeded(status: i64) -> Result<(), Reason> {
    if status == 0 { Ok(()) } else { Err(Reason::RewriteFailed) }
}
