//! MPEG transport streams.

mod packet;
mod plain;
mod survey;

pub use plain::{Event, Layout, PlainReader, Unit};
pub use survey::Survey;

/// Times have 33 bits, at 90 kHz.
pub const TICKS_PER_MS: i64 = 90;
pub const WRAP_TICKS: i64 = 1 << 33;
