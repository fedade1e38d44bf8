//! Turning a task's phases and media reports into intervals and counts. Nothing is metered in free time.

use std::collections::BTreeSet;

use crate::config::Config;
use crate::media::playback::Delivered;
use crate::media::relay::Report;
use crate::metering::{Dimensions, LABEL_PREFIX, Meter, Metered, Series, running_meters, spread};
use crate::store::ledger::{Change, Counter, TaskWrite};
use crate::task::Labels;
use crate::task::lifecycle::{Phase, State};
use crate::time::{Span, Timestamp};

/// Reports come every two seconds, so counts are never older than this unless the process has stalled.
const LONGEST_REPORT_MS: i64 = 5000;

#[derive(Default)]
pub struct Meters {
    /// What media last said was in use.
    pub in_use: BTreeSet<Metered>,
    pub last_report: Timestamp,
    open: BTreeSet<Metered>,
    /// Those of the open intervals.
    labels: Labels,
}

impl Meters {
    /// Opens and closes intervals at `at`, so that they match the phase.
    pub fn reconcile(&mut self, phase: &Phase, at: Timestamp, labels: &Labels, write: &mut TaskWrite) {
        let wanted =
            if phase.billable { running_meters(&self.in_use, phase.state == State::Running) } else { BTreeSet::new() };
        let kept = if self.labels == *labels { &self.open & &wanted } else { BTreeSet::new() };
        for Metered { series, instance } in self.open.difference(&kept).cloned() {
            write.changes.push(Change::Close { series, instance, at });
        }
        for Metered { series, instance } in wanted.difference(&kept).cloned() {
            write.changes.push(Change::Open { series, instance, labels: label_dimensions(labels), at });
        }
        self.open = wanted;
        self.labels.clone_from(labels);
    }

    /// Spreads a report's counts over the time since the one before.
    pub fn count(&self, report: &Report, now: Timestamp, labels: &Labels, config: &Config, write: &mut TaskWrite) {
        let span = Span::new(self.last_report.max(now - LONGEST_REPORT_MS), now);
        for sent in &report.sent {
            count_sent((&sent.target, &sent.host), sent.bytes, span, labels, config, write);
        }
        count(Series::of(Meter::Snapshots, []), report.snapshots.into(), span, labels, write);
        if report.delivered != Delivered::default() {
            count_delivered(report.delivered, span, labels, &config.region, write);
        }
    }
}

fn count_delivered(bytes: Delivered, span: Span, labels: &Labels, region: &str, write: &mut TaskWrite) {
    for (series, amount) in [
        (Series::of_delivery(region, "down"), bytes.to_viewers),
        (Series::of_delivery(region, "up"), bytes.from_encoders),
        (Series::of_webrtc_delivery(region, "down"), bytes.to_webrtc_viewers),
        (Series::of_webrtc_delivery(region, "up"), bytes.from_webrtc_encoders),
        (Series::of(Meter::OriginBytes, [("region", region)]), bytes.to_cdns),
        (Series::of_packaging(region, "in"), bytes.into_packager),
        (Series::of_packaging(region, "out"), bytes.packaged),
    ] {
        count(series, amount, span, labels, write);
    }
}

pub(in crate::node) fn count_sent(
    (target, host): (&str, &str),
    bytes: u64,
    span: Span,
    labels: &Labels,
    config: &Config,
    write: &mut TaskWrite,
) {
    let own = [("region", config.region.as_str()), ("party", config.party(host)), ("target", target)];
    count(Series::of(Meter::RelayBytes, own), bytes, span, labels, write);
}

/// A count that falls at one moment, for a task that may have no owner.
pub(in crate::node) fn count_at(
    (account, task): (String, String),
    series: Series,
    amount: u64,
    at: Timestamp,
    labels: &Labels,
) -> TaskWrite {
    let mut write = TaskWrite { task, account, ..TaskWrite::default() };
    count(series, amount, Span::new(at, at), labels, &mut write);
    write
}

fn count(Series { meter, mut dimensions }: Series, amount: u64, span: Span, labels: &Labels, write: &mut TaskWrite) {
    if amount == 0 {
        return;
    }
    dimensions.extend(label_dimensions(labels));
    for (slot, share) in spread(amount.into(), span, Span::ALWAYS) {
        *write.counts.entry((Counter { meter, dimensions: dimensions.clone() }, slot)).or_default() += share as i64;
    }
}

fn label_dimensions(labels: &Labels) -> Dimensions {
    labels.iter().map(|(name, value)| (format!("{LABEL_PREFIX}{name}"), value.clone())).collect()
}
