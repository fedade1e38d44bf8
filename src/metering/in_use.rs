//! Which time meters run, given what a task's media says is in use.

use std::collections::BTreeSet;

use ring::digest::{SHA256, digest};

use super::{Dimensions, Meter, Series};
use crate::stream::Use;

/// Stored beside the dimensions of a call, since intervals belong to the task.
const SUBSCRIBER: &str = "guest";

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
            Use::Call { to, from, size } => {
                let mut series = Series::of_call(*size);
                series.dimensions.insert(SUBSCRIBER.to_owned(), to.clone());
                (series, instance_of(from))
            }
            Use::WebRtcRelay { has_video } => {
                (Series::of(Meter::RtcRelayTime, [("media", if *has_video { "video" } else { "audio" })]), 0)
            }
            Use::Channel { variant, codec, height } => {
                (Series::of_channel(variant.is_some(), codec, *height), variant.unwrap_or(0))
            }
        };
        Self { series, instance }
    }

    pub(crate) fn of_target(name: &str, party: &str) -> Self {
        Self { series: Series::of(Meter::TargetTime, [("party", party)]), instance: instance_of(name) }
    }
}

/// Short enough for the store's signed numbers.
fn instance_of(name: &str) -> u64 {
    digest(&SHA256, name.as_bytes()).as_ref()[..7].iter().fold(0, |number, byte| number << 8 | u64::from(*byte))
}

/// The `task` of an interval's record. That of a call is the guest who received it, as `TASK/GUEST`.
pub(crate) fn task_of_record(task: String, dimensions: &mut Dimensions) -> String {
    match dimensions.remove(SUBSCRIBER) {
        Some(guest) => format!("{task}/{guest}"),
        None => task,
    }
}

/// The meters that run in billable time: the task's own, and those of `in_use` that apply.
pub fn running_meters(in_use: &BTreeSet<Metered>, is_on_air: bool) -> BTreeSet<Metered> {
    // An encoder stays reserved for its connected outputs through a source outage. Nothing is recorded or played in one.
    let is_encoder = |used: &Metered| matches!(used.series.meter, Meter::TranscodeTime | Meter::AudioTranscodeTime);
    let task_time = Metered { series: Series::of(Meter::TaskTime, []), instance: 0 };
    in_use.iter().filter(|used| is_on_air || is_encoder(used)).cloned().chain([task_time]).collect()
}
