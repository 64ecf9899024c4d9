//! The two TC hooks of an interface.

use aya::programs::TcAttachType;

/// The values are the kernel's attach types.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Direction {
    Ingress = 46,
    Egress = 47,
}

impl From<Direction> for TcAttachType {
    fn from(direction: Direction) -> Self {
        if direction == Direction::Ingress { Self::Ingress } else { Self::Egress }
    }
}
