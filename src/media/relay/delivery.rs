//! A relay's show, and what its reports say of viewers and encoders.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::Report;
use super::machine::FeedId;
use crate::media::ingest::Ingest;
use crate::media::playback::{AFTERLIFE, Show, Shows};
use crate::secret::Secret;
use crate::stream::status::Audience;
use crate::stream::{Playback, Source};

pub struct Delivery {
    pub task: String,
    shows: Arc<Shows>,
    pub show: Option<Arc<Show>>,
    audience: Option<Audience>,
    archive_dir: PathBuf,
    /// The open feeds that read an encoder, with their keys. The latest is last.
    encoders: Vec<(FeedId, Secret)>,
}

impl Delivery {
    pub fn new(task: String, shows: Arc<Shows>, audience: Option<Audience>, archive_dir: PathBuf) -> Self {
        Self { task, shows, show: None, audience, archive_dir, encoders: Vec::new() }
    }

    /// Those among the sources that a feed reads.
    pub fn set_encoders<'a>(&mut self, feed: FeedId, sources: impl IntoIterator<Item = &'a Source>) {
        self.encoders.retain(|(open, _)| *open != feed);
        self.encoders.extend(sources.into_iter().filter_map(|source| Some((feed, source.ingest_key()?.clone()))));
    }

    pub fn configure(&mut self, settings: Option<&Playback>) {
        match (settings, &self.show) {
            (Some(settings), Some(show)) => show.configure(settings),
            (Some(settings), None) => {
                let show = Show::new(settings, self.audience.unwrap_or_default(), self.archive_dir.clone());
                self.shows.open(&self.task, self.show.insert(show).clone());
            }
            (None, _) => self.close(Duration::ZERO),
        }
    }

    pub fn complete(&mut self, report: &mut Report, ingest: &Ingest) {
        let mut from_encoders = 0;
        for (link, bytes) in self.encoders.iter().filter_map(|(_, key)| ingest.take_reading(key)) {
            report.status.health.iter_mut().for_each(|health| health.ingest = Some(link));
            from_encoders += bytes;
        }
        if let Some(show) = &self.show {
            let (delivered, audience) = show.report();
            (report.delivered, self.audience) = (delivered, Some(audience));
            report.delivered.from_encoders = from_encoders;
            report.status.warnings.extend(show.variants().iter().find_map(|variant| variant.warning()));
        }
        report.status.audience = self.audience.map(|audience| match self.show {
            Some(_) => audience,
            None => Audience { viewers: 0, ..audience },
        });
    }

    fn close(&mut self, afterlife: Duration) {
        if let Some(show) = self.show.take() {
            self.shows.close(self.task.clone(), show, afterlife);
        }
    }
}

impl Drop for Delivery {
    fn drop(&mut self) {
        self.close(AFTERLIFE);
    }
}
