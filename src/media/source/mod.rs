//! What the protocols build their sources from: bytes, demuxers, and the [`Reader`] that each of them returns.

mod body;
mod container;
mod demux;
mod fetcher;
mod flv;
mod image;
mod reader;
mod session;

pub use body::Body;
pub use container::{Container, TS_PACKET_BYTES, read_container};
pub use demux::{Demux, Packing, Times};
pub use fetcher::{Fetcher, READ_DEADLINE, web_url};
pub use flv::{Tags, read_tags};
pub use image::{Image, StillClip};
pub use reader::{Origin, Reader};
