//! What was used, and when. Pure: no I/O and no clock.

pub mod import;
mod in_use;
mod meter;
mod record;
mod usage;

pub use in_use::Metered;
pub(crate) use in_use::running_meters;
pub(crate) use in_use::task_of_record;
pub use meter::{Dimensions, LABEL_PREFIX, Meter, Series};
pub use record::UsageRecord;
pub use usage::{Count, SLOT_MS, Samples, TaskSpan, Usage, join_touching, merge_overlaps, spread};
