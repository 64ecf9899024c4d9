//! The argument of the ioctls on interfaces.

/// For an ioctl on the interface of this name.
pub fn interface_request(name: &[u8]) -> libc::ifreq {
    // SAFETY: all zeros is a valid `ifreq`.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    for (to, from) in request.ifr_name.iter_mut().zip(name).take(libc::IFNAMSIZ - 1) {
        *to = *from as libc::c_char;
    }
    request
}
