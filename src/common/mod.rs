//! The small things that every layer uses. They know nothing of the layers.

pub(crate) mod disk;
pub mod error;
pub(crate) mod limits;
pub mod program;
pub mod random;
pub mod secret;
pub mod time;
