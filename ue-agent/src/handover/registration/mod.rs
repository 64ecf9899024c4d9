//! The device's registration: what all links share, what each link has, and which links have one.

mod account;
mod link_registration;
mod registrations;

pub use link_registration::Answer;
pub use registrations::Registrations;
