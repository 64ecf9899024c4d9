//! The length of a TAP device's queue. Some kernels cap it, and none tells where.

use std::io;

use daemon_support::host;
use rtnetlink::{LinkUnspec, packet_route::link::LinkAttribute};

use crate::{Error, error::Doing};

/// Frames that can wait for the daemon: more than a second of a thousand buffered calls.
const WANTED: u32 = 65_535;
/// The length of a new device's queue.
const SHORTEST: u32 = 1000;

/// Gives a device the longest queue that the kernel allows, up to [`WANTED`].
pub(super) async fn lengthen(ifindex: u32) -> Result<(), Error> {
    let netlink = host::connect()?;
    let set = |length| {
        let link = LinkUnspec::new_with_index(ifindex)
            .append_extra_attribute(LinkAttribute::TxQueueLen(length));
        let request = netlink.link().set(link.build());
        async move {
            request.execute().await.map_err(|error| match error {
                rtnetlink::Error::NetlinkError(refusal) => refusal.to_io(),
                other => io::Error::other(other),
            })
        }
    };
    let length = longest_allowed(set).await.doing("lengthen the TAP device's queue")?;
    if length < WANTED {
        tracing::debug!(frames = length, "the kernel limits the TAP device's queue");
    }
    Ok(())
}

async fn longest_allowed<F: Future<Output = io::Result<()>>>(
    set: impl Fn(u32) -> F,
) -> io::Result<u32> {
    let mut length = WANTED;
    loop {
        match set(length).await {
            Err(error) if error.raw_os_error() == Some(libc::ERANGE) && length / 2 >= SHORTEST => {
                length /= 2
            }
            outcome => return outcome.map(|()| length),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::future::ready;

    use futures_util::FutureExt;

    use super::*;

    fn refusing_above(cap: u32, errno: i32) -> Result<u32, Option<i32>> {
        let set = |length| {
            ready(if length > cap { Err(io::Error::from_raw_os_error(errno)) } else { Ok(()) })
        };
        longest_allowed(set).now_or_never().unwrap().map_err(|error| error.raw_os_error())
    }

    #[test]
    fn a_kernel_with_a_cap_gets_a_length_within_it() {
        assert_eq!(refusing_above(u32::MAX, libc::ERANGE), Ok(WANTED));
        assert_eq!(refusing_above(32_767, libc::ERANGE), Ok(32_767));
        assert_eq!(refusing_above(10_000, libc::ERANGE), Ok(8191));
    }

    #[test]
    fn any_other_refusal_is_an_error() {
        assert_eq!(refusing_above(32_767, libc::EPERM), Err(Some(libc::EPERM)));
        assert_eq!(refusing_above(0, libc::ERANGE), Err(Some(libc::ERANGE)));
    }
}
