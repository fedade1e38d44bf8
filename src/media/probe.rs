//! Trying a source for a few seconds, and every item of a playlist up to its first frames.

use std::time::Duration;

use futures_util::StreamExt;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;
use utoipa::ToSchema;

use super::context::Context;
use super::fault::Fault;
use super::feed::{Feed, FeedEvent, Item, Wishes, skipped_because};
use super::health::Monitor;
use super::ingest::Ingest;
use super::work::within;
use crate::stream::status::Health;
use crate::stream::{Playlist, Source};

pub const PROBE_DEADLINE: Duration = Duration::from_secs(25);
const PROBE_MS: i64 = 5000;
const MAX_WARNINGS: usize = 30;
const MAX_ITEM_WARNINGS: usize = 8;
const ITEMS_AT_ONCE: usize = 4;

/// The part of the findings that the library gives.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Probe {
    pub health: Health,
    pub warnings: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[schema(as = Probe)]
pub struct Findings {
    pub health: Health,
    /// Those of a playlist's items too, up to 30 in all.
    pub warnings: Vec<String>,
    /// One for each item of a playlist, in order.
    pub items: Vec<ItemFindings>,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct ItemFindings {
    pub index: usize,
    /// Its formats, without rates. Null if it could not be read.
    pub health: Option<Health>,
    pub error: Option<String>,
    pub warnings: Vec<String>,
}

impl Findings {
    pub fn texts_mut(&mut self) -> impl Iterator<Item = &mut String> {
        let of_items = self.items.iter_mut().flat_map(|item| item.warnings.iter_mut().chain(&mut item.error));
        self.warnings.iter_mut().chain(of_items)
    }
}

pub async fn probe(source: Source, ingest: Ingest, context: Context) -> Result<Findings, Fault> {
    let deadline = Instant::now() + PROBE_DEADLINE;
    let feed = Feed::open(source.clone(), Wishes::default(), ingest, context.clone());
    let Source::Playlist(list) = source else { return listen(feed, true).await };
    let items = futures_util::stream::iter(0..list.items.len()).map(|index| try_item(&list, index, deadline, &context));
    let (findings, items) = tokio::join!(listen(feed, false), items.buffered(ITEMS_AT_ONCE).collect::<Vec<_>>());
    let mut findings = findings?;
    let general = findings.warnings.clone();
    for found in &items {
        let item = Item { index: found.index, address: list.items[found.index].clone() };
        let own = found.error.iter().chain(&found.warnings).filter(|text| !general.contains(text));
        findings.warnings.extend(own.map(|text| format!("{item}: {text}")));
    }
    findings.warnings.truncate(MAX_WARNINGS);
    Ok(Findings { items, ..findings })
}

async fn listen(mut feed: Feed, keeps_warnings: bool) -> Result<Findings, Fault> {
    let (mut monitor, mut first_ms, mut said) = (Monitor::default(), None, Vec::new());
    let listen = async {
        loop {
            match feed.next().await {
                FeedEvent::Begin(start) => monitor.begin(&start.formats(), start.converted_audio),
                FeedEvent::Frame(frame) => {
                    monitor.observe(&frame);
                    if frame.dts_ms - *first_ms.get_or_insert(frame.dts_ms) >= PROBE_MS || monitor.is_settled() {
                        return Ok(());
                    }
                }
                FeedEvent::End(result) => return result,
                FeedEvent::Warning(warning) if keeps_warnings && !said.contains(&warning.text) => {
                    said.push(warning.text)
                }
                _ => {}
            }
        }
    };
    let outcome = within(PROBE_DEADLINE, "no media", listen).await;
    if first_ms.is_none() {
        outcome?;
    }
    let mut warnings = [monitor.objections(), monitor.warnings(), said].concat();
    warnings.truncate(MAX_WARNINGS);
    Ok(Findings { health: monitor.health(), warnings, items: Vec::new() })
}

async fn try_item(list: &Playlist, index: usize, deadline: Instant, context: &Context) -> ItemFindings {
    let mut found = ItemFindings { index, health: None, error: None, warnings: Vec::new() };
    let alone = list.only(index);
    let read = async {
        if Instant::now() >= deadline {
            return std::future::pending().await;
        }
        let mut feed = Feed::open(Source::Playlist(alone), Wishes::default(), Ingest::default(), context.clone());
        loop {
            match feed.next().await {
                FeedEvent::Warning(warning) => found.warnings.push(warning.text),
                FeedEvent::Begin(start) => return Ok(start),
                FeedEvent::Skipped { fault, .. } | FeedEvent::End(Err(fault)) => return Err(fault),
                FeedEvent::End(Ok(())) => return Err("it has nothing to play".into()),
                _ => {}
            }
        }
    };
    let outcome = tokio::time::timeout_at(deadline, read).await.ok();
    match outcome {
        Some(Ok(start)) => {
            let mut monitor = Monitor::default();
            monitor.begin(&start.formats(), start.converted_audio);
            found.warnings.extend(monitor.objections().into_iter().chain(monitor.warnings()));
            found.health = Some(monitor.health());
        }
        Some(Err(fault)) => found.error = Some(skipped_because(&fault)),
        None => found.warnings.push("the probe had no time left for it; probe it in a shorter list".to_owned()),
    }
    found.warnings.truncate(MAX_ITEM_WARNINGS);
    found
}
