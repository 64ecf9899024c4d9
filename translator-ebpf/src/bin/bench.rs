//! The benchmark's yardsticks: a sink that only counts, and a relay that only redirects.
#![no_std]
#![no_main]

use aya_ebpf::{
    bindings::xdp_action::{XDP_DROP, XDP_PASS},
    helpers::bpf_redirect,
    macros::{map, xdp},
    maps::PerCpuArray,
    programs::XdpContext,
};

#[unsafe(no_mangle)]
static WAY_OUT: u32 = 0;

#[map]
static COUNTED: PerCpuArray<u64> = PerCpuArray::with_max_entries(1, 0);

/// The rest, such as ARP, is the host's.
#[inline(always)]
fn is_udp(context: &XdpContext) -> bool {
    let start = context.data();
    // SAFETY: the first condition checks the bounds of both reads.
    start + 24 <= context.data_end()
        && unsafe {
            *((start + 12) as *const u16) == 0x0800_u16.to_be()
                && *((start + 23) as *const u8) == 17
        }
}

#[xdp]
fn sink(context: XdpContext) -> u32 {
    let Some(counter) = COUNTED.get_ptr_mut(0).filter(|_| is_udp(&context)) else {
        return XDP_PASS;
    };
    // SAFETY: the counter is this CPU's own.
    unsafe { *counter += 1 };
    XDP_DROP
}

#[xdp]
fn redirect(context: XdpContext) -> u32 {
    if !is_udp(&context) {
        return XDP_PASS;
    }
    // SAFETY: a static is valid to read, and the helper takes only integers. Volatile, because the
    // loader sets it.
    unsafe { bpf_redirect(core::ptr::read_volatile(&raw const WAY_OUT), 0) as u32 }
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    // The verifier refuses this loop, so a program that loads cannot panic.
    loop {}
}

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";
