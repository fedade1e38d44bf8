//! HLS: cutting a stream into segments and parts, keeping a window of them, and listing it.

mod archive;
mod cutter;
pub mod playlist;
#[cfg(test)]
mod tests;
mod window;

pub use archive::{Archive, Shelved};
pub use cutter::{Cutter, Piece};
pub use window::{Content, Found, Window};
