//! Moving frames from a source to outputs. Driven by messages; knows nothing of tasks' states, meters or the store.
//!
//! ```text
//! protocol ─▶ feed (preroll, mend time, pace) ─▶ programme (switch, splice, fill) ─▶ hub ─▶ queue ─▶ output
//!                                                                                    └─▶ codec process ─▶ hub ─▶ …
//! ```
//!
//! A module imports only those that `LAYERS` in `tests.rs` lists before it.

pub(crate) mod alarms;
mod budget;
mod call;
mod child;
pub(crate) mod codec;
pub(crate) mod context;
pub(crate) mod conversion;
pub(crate) mod engine;
pub(crate) mod fault;
mod feed;
pub(crate) mod flaws;
pub(crate) mod formats;
pub(crate) mod frames;
mod gstreamer;
mod health;
mod hub;
pub(crate) mod ingest;
pub(crate) mod inspection;
mod lazy_poll;
mod mixer;
mod objections;
mod output;
pub(crate) mod playback;
mod probe;
mod protocols;
mod recording;
pub(crate) mod relay;
mod requirements;
pub(crate) mod reserve;
mod shards;
pub(crate) mod shared_port;
mod source;
mod stills;
#[cfg(test)]
mod tests;
mod timing;
mod transcode;
mod unreported;
pub(crate) mod webrtc;
pub(crate) mod work;

pub use context::{Access, Encoders, Settings};
pub use engine::Engine;
pub use formats::flv;
pub use ingest::{Ingest, REPLACEABLE_AFTER};
pub(crate) use probe::Findings;
pub use probe::Probe;
pub use relay::Sent;
pub use requirements::{MissingElement, missing_elements};

pub use crate::released::media::{Event, Fault, Media, Metered, Order, Report, Setup, rtmp};
