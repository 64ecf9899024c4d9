//! The translator's entry points: each names its hook, runs the one core, and
//! turns the core's [`Reason`] into the hook's verdict.
#![no_std]
#![no_main]
#![feature(core_intrinsics)]
#![allow(internal_features, reason = "the eBPF target has atomic addition only as an intrinsic")]

mod decide;
mod frame;
mod headers;
mod icmp;
mod log;
mod loopback;
mod maps;
mod next_hop;
mod rewrite;
mod rtp;
mod tc;
mod xdp;

use aya_ebpf::{
    bindings::{TC_ACT_REDIRECT, TC_ACT_SHOT, TC_ACT_UNSPEC, xdp_action},
    macros::{classifier, xdp},
    programs::{TcContext, XdpContext},
};
use translator_common::{Reason, Verdict};

/// On a NIC.
#[xdp(frags)]
fn xdp_nic(context: XdpContext) -> u32 {
    xdp_ingress::<false>(&context)
}

/// On a veth, whose peer may leave checksums unfinished.
#[xdp(frags)]
fn xdp_veth(context: XdpContext) -> u32 {
    xdp_ingress::<true>(&context)
}

/// Ingress of an interface with Ethernet headers.
#[classifier]
fn tc_ethernet(context: TcContext) -> i32 {
    tc_ingress::<{ frame::ETHERNET_LEN }>(&context)
}

/// Ingress of an interface without a link header, such as a cellular modem.
#[classifier]
fn tc_raw_ip(context: TcContext) -> i32 {
    tc_ingress::<0>(&context)
}

/// Ingress of the loopback interface: what peers on this host send.
#[classifier]
fn tc_loopback(context: TcContext) -> i32 {
    if maps::is_abandoned() {
        return TC_ACT_UNSPEC;
    }
    loopback::note_sender(&context);
    match tc::any_from_wire::<{ frame::ETHERNET_LEN }>(&context) {
        // The host's talk with itself is not worth a counter.
        Reason::NotBound => TC_ACT_UNSPEC,
        reason => tc_verdict(reason),
    }
}

/// Egress of a device's TAP: what its applications send.
#[classifier]
fn tc_application(context: TcContext) -> i32 {
    tc::from_application(&context).map_or(TC_ACT_UNSPEC, tc_verdict)
}

/// Ingress of the TAP: what the daemon gives back.
#[classifier]
fn tc_daemon(context: TcContext) -> i32 {
    tc::from_daemon(&context).map_or(TC_ACT_UNSPEC, tc_verdict)
}

#[inline(always)]
fn tc_ingress<const IP_AT: usize>(context: &TcContext) -> i32 {
    if maps::is_abandoned() {
        return TC_ACT_UNSPEC;
    }
    tc_verdict(match tc::from_wire::<IP_AT>(context) {
        Reason::NotBound => tc::icmp_error::<IP_AT>(context),
        reason => reason,
    })
}

#[inline(always)]
fn judge(reason: Reason) -> Verdict {
    maps::count(reason);
    if maps::settings().log_drops != 0 && reason.verdict() == Verdict::Drop {
        log::dropped(reason);
    }
    reason.verdict()
}

#[inline(always)]
fn xdp_ingress<const ON_VETH: bool>(context: &XdpContext) -> u32 {
    let mut turns_back = false;
    match judge(xdp::translate::<ON_VETH>(context, &mut turns_back)) {
        Verdict::Pass => xdp_action::XDP_PASS,
        Verdict::Redirect if turns_back => xdp_action::XDP_TX,
        Verdict::Redirect => xdp_action::XDP_REDIRECT,
        Verdict::Drop => xdp_action::XDP_DROP,
    }
}

#[inline(always)]
fn tc_verdict(reason: Reason) -> i32 {
    match judge(reason) {
        // Unlike TC_ACT_OK, this lets the host's other programs run.
        Verdict::Pass => TC_ACT_UNSPEC,
        Verdict::Redirect => TC_ACT_REDIRECT,
        Verdict::Drop => TC_ACT_SHOT,
    }
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    // The verifier refuses this loop, so a program that loads cannot panic.
    loop {}
}

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";
