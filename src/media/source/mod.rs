//! What the protocols build their sources from: bytes, demuxers, and the [`Reader`] that each of them returns.

mod body;
mod container;
mod demux;
mod fetcher;
mod flv;
mod image;
mod linker;
mod mp4;
mod offers;
mod reader;
mod session;
mod stamps;
pub mod transport;
mod version;

pub use body::Body;
pub use container::{Container, read_container};
pub use demux::Demux;
pub use fetcher::{Fetcher, READ_DEADLINE, web_url};
pub use flv::{Tags, read_tags};
pub use image::{Image, StillClip};
pub use linker::Packing;
pub use mp4::has_late_index;
pub use reader::{Origin, RawSender, Reader};
pub use stamps::{Stamper, Times};
pub use version::Version;
