//! What the protocols build their sources from: bytes, demuxers, and the [`Reader`] that each of them returns.

mod body;
mod container;
mod demux;
mod flv;
mod image;
mod reader;

pub use body::{Body, Fetcher, READ_DEADLINE};
pub use container::{Container, TS_PACKET_BYTES, read_container};
pub use demux::{Demux, Packing, Times};
pub use flv::{Tags, read_tags};
pub use image::{Image, StillClip};
pub use reader::{Origin, Reader};
