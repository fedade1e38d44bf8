//! Reading one file from end to end, as fast as its frames are taken.

use super::{Feed, FeedEvent, Start, Wishes};
use crate::media::context::Context;
use crate::media::fault::Fault;
use crate::media::frames::Frame;
use crate::media::ingest::Ingest;
use crate::stream::Source;

const MAX_WARNINGS: usize = 10;

pub struct WholeFile {
    feed: Feed,
    has_played: bool,
    pub warnings: Vec<String>,
}

pub enum Reading {
    Begin(Start),
    Frame(Frame),
}

impl WholeFile {
    /// `source` is a playlist of that file alone.
    pub fn open(source: Source, context: Context) -> Self {
        let feed = Feed::open(source, Wishes { is_raw: true, ..Wishes::default() }, Ingest::default(), context);
        Self { feed, has_played: false, warnings: Vec::new() }
    }

    pub async fn next(&mut self) -> Result<Option<Reading>, Fault> {
        loop {
            let warning = match self.feed.next().await {
                FeedEvent::Begin(start) => return Ok(Some(Reading::Begin(start))),
                FeedEvent::Frame(frame) => {
                    self.has_played = true;
                    return Ok(Some(Reading::Frame(frame)));
                }
                FeedEvent::Skipped { fault, .. } if !self.has_played || fault.is_ours() => return Err(fault),
                FeedEvent::Skipped { fault, .. } => format!("it does not play to its end: {fault}"),
                FeedEvent::Warning(warning) => warning.text,
                FeedEvent::End(outcome) => return outcome.map(|()| None),
                _ => continue,
            };
            if !self.warnings.contains(&warning) && self.warnings.len() < MAX_WARNINGS {
                self.warnings.push(warning);
            }
        }
    }
}
