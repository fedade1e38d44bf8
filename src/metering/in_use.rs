//! Which time meters run, given what a task's media says is in use.

use std::collections::BTreeSet;

use ring::digest::{SHA256, digest};

use super::{Meter, Series};
use crate::stream::Use;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Metered {
    pub series: Series,
    /// Tells apart two renditions of one codec and size.
    pub instance: u64,
}

impl Metered {
    pub(crate) fn of(used: &Use) -> Self {
        let (series, instance) = match used {
            Use::LocalCopy => (Series::of(Meter::LocalTime, []), 0),
            Use::Recording(format) => (Series::of(Meter::RecordingTime, [("format", format.name())]), 0),
            Use::Rendition { number, settings, size } => (Series::of_rendition(settings, *size), *number),
            Use::Mix(size) => (Series::of_mix(*size), 0),
            Use::Channel { variant, codec, height } => {
                (Series::of_channel(variant.is_some(), codec, *height), variant.unwrap_or(0))
            }
        };
        Self { series, instance }
    }

    pub(crate) fn of_target(name: &str, party: &str) -> Self {
        let hash = digest(&SHA256, name.as_bytes());
        // Short enough for the store's signed numbers.
        let instance = hash.as_ref()[..7].iter().fold(0, |number, byte| number << 8 | u64::from(*byte));
        Self { series: Series::of(Meter::TargetTime, [("party", party)]), instance }
    }
}

/// The meters that run in billable time: the task's own, and those of `in_use` that apply.
pub fn running_meters(in_use: &BTreeSet<Metered>, is_on_air: bool) -> BTreeSet<Metered> {
    // An encoder stays reserved for its connected outputs through a source outage. Nothing is recorded or played in one.
    let is_encoder = |used: &Metered| matches!(used.series.meter, Meter::TranscodeTime | Meter::AudioTranscodeTime);
    let task_time = Metered { series: Series::of(Meter::TaskTime, []), instance: 0 };
    in_use.iter().filter(|used| is_on_air || is_encoder(used)).cloned().chain([task_time]).collect()
}
