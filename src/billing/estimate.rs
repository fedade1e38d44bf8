//! The usage that a task would cause if it ran without a fault, and what that would cost.

use std::collections::BTreeMap;

use chrono_tz::Tz;
use rust_decimal::Decimal;
use serde::Serialize;
use utoipa::ToSchema;

use super::plan::Plan;
use super::rating::{NEVER, Tenure, rate_all_within};
use super::statement::Summary;
use crate::input::{Checked, in_range, require};
use crate::metering::{Count, Meter, Series, Usage, UsageRecord};
use crate::task::{Playback, PlaybackProtocol, Source, Target, TaskSpec, Transcode};
use crate::time::{DAY_MS, HOUR_MS, SECOND_MS, Span, Timestamp};

/// For a rendition that takes its size from the source.
const ASSUMED_SOURCE: (u32, u32) = (1280, 720);
const ASSUMED_SOURCE_KBPS: u32 = 3000;
const ASSUMED_AUDIO_KBPS: u32 = 128;

#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct Estimate {
    pub plan: String,
    pub currency: String,
    #[serde(flatten)]
    pub summary: Summary,
}

impl Estimate {
    /// Prices `usage` as if the account had no other, and no packages. Fees and a minimum are left out.
    pub fn new(plan: &Plan, timezone: Tz, usage: &Usage) -> Self {
        Self::within(plan, timezone, usage, &NEVER)
    }

    /// With the fees and the minimum of these days.
    pub(crate) fn within(plan: &Plan, timezone: Tz, usage: &Usage, tenure: &Tenure) -> Self {
        let summary = Summary::of(&rate_all_within("", plan, timezone, usage, tenure));
        Self { plan: plan.name.clone(), currency: plan.currency.clone(), summary }
    }
}

/// `party` says whether a target is `first` or `third` party.
pub fn add_expected_usage(
    usage: &mut Usage,
    (task, spec): (&str, &TaskSpec),
    span: Span,
    bitrate_kbps: u32,
    region: &str,
    party: impl Fn(&Target) -> &'static str,
) -> Checked {
    in_range("bitrate_kbps", bitrate_kbps, 1..=1_000_000)?;
    require((1..=366 * DAY_MS).contains(&span.length_ms()), "end_at", "an estimate covers from a moment to 366 days")?;
    let mut add = |series: Series, quantity: Option<i64>| {
        let (id, account, task) = (String::new(), String::new(), task.to_owned());
        let Series { meter, dimensions } = series;
        let quantity = quantity.map(Decimal::from);
        usage.add(&UsageRecord {
            id,
            account,
            task,
            meter,
            start: span.start,
            end: Some(span.end),
            quantity,
            dimensions,
        });
    };
    add(Series::of(Meter::TaskTime, []), None);
    if matches!(&spec.source, Source::Playlist(playlist) if playlist.local) {
        add(Series::of(Meter::LocalTime, []), None);
    }
    if let Some(mix) = spec.source.mix() {
        add(Series::of_mix(mix.size()), None);
        let listeners = mix.admitted_guests().count().saturating_sub(1);
        for (guest, _) in mix.admitted_guests() {
            (0..listeners).for_each(|_| add(Series::of_call(Some(guest.size())), None));
        }
    }
    for format in spec.recording.iter().flat_map(|recording| &recording.formats) {
        add(Series::of(Meter::RecordingTime, [("format", format.name())]), None);
    }
    if let Some(snapshots) = &spec.snapshots {
        add(
            Series::of(Meter::Snapshots, []),
            Some(span.length_ms() / SECOND_MS / i64::from(snapshots.interval_seconds)),
        );
    }
    for rendition in spec.renditions() {
        add(Series::of_rendition(rendition, rendition.size_for(ASSUMED_SOURCE)), None);
    }
    for target in spec.enabled_targets() {
        let kbps = target.transcode.as_ref().map_or(bitrate_kbps, rendition_kbps);
        let series = Series::of(Meter::RelayBytes, [("region", region), ("party", party(target))]);
        add(series, Some(i64::from(kbps) * span.length_ms() / 8));
        add(Series::of(Meter::TargetTime, [("party", party(target))]), None);
    }
    if let Some(playback) = &spec.playback {
        let bytes = |kbps: u32| i64::from(kbps) * span.length_ms() / 8;
        for (series, kbps) in playback_rates(playback, bitrate_kbps, region) {
            add(series, kbps.map(bytes));
        }
        let sources = spec.source.inputs().chain([&spec.source]);
        let encoders = sources.filter(|source| source.ingest_key().is_some()).count() as i64;
        if encoders > 0 {
            add(Series::of_delivery(region, "up"), Some(encoders * bytes(bitrate_kbps)));
        }
    }
    Ok(())
}

/// With one viewer of the first variant, or one CDN that pulls it. Each counter has its bitrate.
fn playback_rates(playback: &Playback, source_kbps: u32, region: &str) -> Vec<(Series, Option<u32>)> {
    let kbps = |rendition: Option<&Transcode>| Some(rendition.map_or(source_kbps, rendition_kbps));
    let watched = match playback.cdn_secret {
        Some(_) => Series::of(Meter::OriginBytes, [("region", region)]),
        None if playback.protocols == [PlaybackProtocol::Whep] => Series::of_webrtc_delivery(region, "down"),
        None => Series::of_delivery(region, "down"),
    };
    let first = playback.variants().next().and_then(|(_, rendition)| rendition);
    let mut rates = vec![(watched, kbps(first)), (Series::of_channel(false, "h264", ASSUMED_SOURCE.1), None)];
    for (_, rendition) in playback.variants().filter(|_| playback.offers(PlaybackProtocol::Hls)) {
        rates.extend(["in", "out"].map(|direction| (Series::of_packaging(region, direction), kbps(rendition))));
        if !rendition.is_some_and(Transcode::is_audio_only) {
            let (codec, size) =
                rendition.map_or(("h264", ASSUMED_SOURCE), |own| (own.codec.name(), own.size_for(ASSUMED_SOURCE)));
            rates.push((Series::of_channel(true, codec, size.1), None));
        }
    }
    rates
}

/// What people overlook in the price of a task.
pub(crate) fn notes_on(spec: &TaskSpec) -> Vec<String> {
    let formats = spec.recording.as_ref().map_or(0, |recording| recording.formats.len());
    let note =
        format!("Each recording format counts as a stream, so {formats} formats are billed as {formats} recordings.");
    let viewers = "Delivery is estimated for one viewer or CDN who watches throughout; each further one adds as much.";
    (formats > 1).then_some(note).into_iter().chain(spec.playback.as_ref().map(|_| viewers.to_owned())).collect()
}

/// The kinds of usage that a task would cause, each with how much it would use of it in an hour.
pub(crate) fn hourly_usage(
    spec: &TaskSpec,
    region: &str,
    party: impl Fn(&Target) -> &'static str,
) -> BTreeMap<Series, Decimal> {
    let (mut usage, hour) = (Usage::default(), Span::new(Timestamp::EPOCH, Timestamp::EPOCH + HOUR_MS));
    add_expected_usage(&mut usage, ("task", spec), hour, ASSUMED_SOURCE_KBPS, region, party)
        .expect("both are in range");
    let times = usage.times.into_iter().map(|(series, spans)| (series, spans.len().into()));
    let counts =
        usage.counters.into_iter().map(|(series, samples)| (series, samples.into_values().sum::<Count>().decimal()));
    times.chain(counts).collect()
}

fn rendition_kbps(rendition: &Transcode) -> u32 {
    let audio_beside = if rendition.is_audio_only() { 0 } else { ASSUMED_AUDIO_KBPS };
    rendition.bitrate_kbps_for(rendition.size_for(ASSUMED_SOURCE), rendition.frame_rate.unwrap_or(30)) + audio_beside
}
