//! Following one rendition from segment to segment, through lost requests, stale caches and the death of its variant.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, sleep_until};
use url::Url;

use super::download::{Downloader, Loaded, Request, load};
use super::place::{self, LIVE_EDGE_SEGMENTS};
use crate::media::fault::Fault;
use crate::media::formats::m3u::{Resource, Segment, Variables};
use crate::media::source::{Fetcher, READ_DEADLINE};

/// Segments lost in a row that end the source. One does not.
const MAX_LOST: u32 = 3;
/// A request is made this often even when no time is left.
const LEAST_TRIES: u32 = 3;
const FIRST_PAUSE: Duration = Duration::from_millis(200);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
const SHORTEST_PATIENCE: Duration = Duration::from_millis(1500);
/// A playlist that has gone back is taken for a cache's old copy for at least this long.
const LONGEST_STALENESS: Duration = Duration::from_secs(5);

pub struct Downloaded {
    pub bytes: Bytes,
    /// Whether it does not follow on from the one before. It then starts with its initialisation section.
    pub starts_run: bool,
}

/// What was passed over, until the rendition's reader has told of it.
#[derive(Clone, Default)]
pub struct Losses(Arc<Mutex<BTreeSet<String>>>);

impl Losses {
    fn add(&self, loss: impl Into<String>) {
        self.0.lock().insert(loss.into());
    }

    pub fn take(&self) -> Option<String> {
        self.0.lock().pop_first()
    }
}

/// The playlists that carry a rendition, best first.
pub struct Choices {
    pub urls: Vec<Url>,
    pub current: usize,
    pub variables: Variables,
}

pub struct Follower {
    fetcher: Fetcher,
    choices: Choices,
    /// Where each playlist that we have left had got to. One that is still there has nothing new.
    left_at: HashMap<usize, u64>,
    playlist: Loaded,
    changed_at: Instant,
    reload_at: Instant,
    /// Since when the playlist has ended before our place, and where it ended then.
    gone_back: Option<(Instant, u64)>,
    next: u64,
    /// The initialisation section of the run that the next segment can continue, if there is such a run.
    run: Option<Option<Arc<Resource>>>,
    /// When what has been downloaded will have played.
    runs_out_at: Instant,
    lost_in_a_row: u32,
    downloader: Downloader,
    segments: mpsc::Sender<Result<Downloaded, Fault>>,
    /// Set while more is waiting than we started with.
    pub is_behind: Arc<AtomicBool>,
    pub losses: Losses,
}

impl Follower {
    pub fn new(
        fetcher: Fetcher,
        choices: Choices,
        playlist: Loaded,
        offset_ms: i64,
        segments: mpsc::Sender<Result<Downloaded, Fault>>,
    ) -> Self {
        Self {
            fetcher,
            choices,
            left_at: HashMap::new(),
            changed_at: playlist.asked_at,
            reload_at: playlist.asked_at + place::reload_interval(&playlist.listing),
            gone_back: None,
            next: place::start(&playlist.listing, offset_ms).0,
            playlist,
            run: None,
            runs_out_at: Instant::now(),
            lost_in_a_row: 0,
            downloader: Downloader::default(),
            segments,
            is_behind: Arc::default(),
            losses: Losses::default(),
        }
    }

    pub async fn follow(&mut self) -> Result<(), Fault> {
        loop {
            let listing = &self.playlist.listing;
            match listing.segment(self.next).filter(|_| self.next < u64::MAX).cloned() {
                Some(segment) if segment.is_gap => {
                    if !self.go_on_with_spare().await? {
                        self.pass_over("the origin marks it as a gap");
                    }
                }
                Some(segment) => self.fetch(&segment).await.map_err(|fault| fault.of("an HLS segment"))?,
                None if listing.has_ended => return Ok(()),
                None => self.reload().await?,
            }
        }
    }

    async fn fetch(&mut self, segment: &Segment) -> Result<(), Fault> {
        let starts_run = segment.is_discontinuous || self.run.as_ref() != Some(&segment.init);
        let mut tries = Tries::until(self.runs_out_at);
        let fault = loop {
            let (fetcher, base) = (&self.fetcher_for(&tries), &self.playlist.base);
            let request = Request { fetcher, base, number: self.next, segment, starts_run };
            match self.downloader.download(&request).await {
                Ok(bytes) => {
                    self.deliver(segment, Downloaded { bytes, starts_run }).await;
                    return Ok(());
                }
                Err(fault) if fault.is_fatal() || fault.is_ours() => return Err(fault),
                Err(_) if tries.is_time_for_spare() && self.go_on_with_spare().await? => return Ok(()),
                Err(fault) if !tries.pause().await => break fault,
                Err(_) => {}
            }
        };
        self.lost_in_a_row += 1;
        if self.lost_in_a_row >= MAX_LOST {
            return Err(fault);
        }
        self.pass_over(fault);
        Ok(())
    }

    async fn deliver(&mut self, segment: &Segment, downloaded: Downloaded) {
        (self.next, self.run, self.lost_in_a_row) = (self.next.saturating_add(1), Some(segment.init.clone()), 0);
        self.runs_out_at = self.runs_out_at.max(Instant::now()) + Duration::from_millis(segment.length_ms as u64);
        let _ = self.segments.send(Ok(downloaded)).await;
    }

    fn pass_over(&mut self, why: impl std::fmt::Display) {
        self.losses.add(format!("an HLS segment was passed over ({why}); check the origin, or list a spare variant"));
        (self.next, self.run) = (self.next + 1, None);
    }

    async fn reload(&mut self) -> Result<(), Fault> {
        sleep_until(self.reload_at).await;
        let segment_length = place::longest_segment(&self.playlist.listing);
        let mut tries = Tries::until(self.runs_out_at);
        let reloaded = loop {
            let url = &self.choices.urls[self.choices.current];
            match load(&self.fetcher_for(&tries), url, &self.choices.variables).await {
                Ok(reloaded) => break reloaded,
                Err(fault) if fault.is_ours() => return Err(fault),
                Err(_) if tries.is_time_for_spare() && self.go_on_with_spare().await? => return Ok(()),
                Err(fault) if !tries.pause().await => return Err(fault),
                Err(_) => {}
            }
        };
        self.take(reloaded);
        // An origin must add a segment within one and a half target durations.
        if self.changed_at.elapsed() >= segment_length * 3 / 2 && self.playlist.listing.segment(self.next).is_none() {
            self.go_on_with_spare().await?;
        }
        Ok(())
    }

    fn take(&mut self, reloaded: Loaded) {
        let (old, new) = (&self.playlist.listing, &reloaded.listing);
        let has_gone_back = new.end_number() < self.next;
        let has_restarted = has_gone_back && {
            let (since, end_then) = *self.gone_back.get_or_insert((reloaded.asked_at, new.end_number()));
            let has_lasted = since.elapsed() >= LONGEST_STALENESS.max(3 * place::longest_segment(old));
            place::contradicts(old, new) || (has_lasted && new.end_number() > end_then)
        };
        if has_gone_back && !has_restarted {
            self.reload_at = reloaded.asked_at + place::reload_interval(old) / 2;
            return;
        }
        if has_restarted || self.next < new.first_number {
            self.losses.add(if has_restarted {
                "the HLS origin began its numbers again, so it was rejoined at its live edge; check its encoder"
            } else {
                "HLS segments left the playlist before they were fetched; make the origin list more of them"
            });
            (self.next, self.run) = (place::start(new, 0).0, None);
        }
        let has_changed = new.end_number() != old.end_number();
        self.adopt(reloaded, has_changed);
    }

    fn adopt(&mut self, playlist: Loaded, has_changed: bool) {
        let (listing, interval) = (&playlist.listing, place::reload_interval(&playlist.listing));
        self.reload_at = playlist.asked_at + if has_changed { interval } else { interval / 2 };
        if has_changed {
            self.changed_at = playlist.asked_at;
        }
        let waiting = listing.end_number().saturating_sub(self.next);
        self.is_behind.store(!listing.has_ended && waiting > LIVE_EDGE_SEGMENTS as u64, Ordering::Relaxed);
        (self.playlist, self.gone_back) = (playlist, None);
    }

    /// Moves to the best other playlist that can supply the next segment now, and says whether there was one.
    async fn go_on_with_spare(&mut self) -> Result<bool, Fault> {
        for choice in 0..self.choices.urls.len() {
            if choice == self.choices.current {
                continue;
            }
            match self.move_to(choice).await {
                Ok(()) => {
                    self.losses.add("an HLS variant failed, and another has taken over; check the origin");
                    return Ok(true);
                }
                Err(fault) if fault.is_ours() => return Err(fault),
                Err(_) => {}
            }
        }
        Ok(false)
    }

    async fn move_to(&mut self, choice: usize) -> Result<(), Fault> {
        let fetcher = &self.hurried_fetcher();
        let spare = load(fetcher, &self.choices.urls[choice], &self.choices.variables).await?;
        let (own, listing) = (&self.playlist.listing, &spare.listing);
        let is_stuck = !listing.has_ended && self.left_at.get(&choice) == Some(&listing.end_number());
        let number = place::matching_number(own, self.next, self.changed_at.elapsed(), listing).filter(|_| !is_stuck);
        let found = number.and_then(|number| Some((number, listing.segment(number)?.clone())));
        let (number, segment) = found.filter(|(_, segment)| !segment.is_gap).ok_or("it lacks the segment")?;
        let request = Request { fetcher, base: &spare.base, number, segment: &segment, starts_run: true };
        let bytes = self.downloader.download(&request).await?;
        self.left_at.insert(self.choices.current, own.end_number());
        (self.choices.current, self.next) = (choice, number);
        self.adopt(spare, true);
        self.deliver(&segment, Downloaded { bytes, starts_run: true }).await;
        Ok(())
    }

    /// A server that hangs must leave time for a spare. Later tries wait in full, in case all are just slow.
    fn fetcher_for(&self, tries: &Tries) -> Fetcher {
        if self.choices.urls.len() > 1 && tries.failed == 0 { self.hurried_fetcher() } else { self.fetcher.clone() }
    }

    fn hurried_fetcher(&self) -> Fetcher {
        let half_a_segment = place::longest_segment(&self.playlist.listing) / 2;
        self.fetcher.with_patience(half_a_segment.clamp(SHORTEST_PATIENCE, READ_DEADLINE))
    }
}

/// The tries of one request.
struct Tries {
    began: Instant,
    deadline: Instant,
    failed: u32,
}

impl Tries {
    fn until(deadline: Instant) -> Self {
        Self { began: Instant::now(), deadline, failed: 0 }
    }

    /// One quick refusal is not worth a change of variant.
    fn is_time_for_spare(&self) -> bool {
        self.failed > 0 || self.began.elapsed() >= SHORTEST_PATIENCE
    }

    /// Waits before the next try. Returns false if there is no time for one.
    async fn pause(&mut self) -> bool {
        let pause = (FIRST_PAUSE * 2_u32.pow(self.failed.min(8))).min(LONGEST_PAUSE);
        self.failed += 1;
        let has_time = self.failed < LEAST_TRIES || Instant::now() + 2 * pause < self.deadline;
        if has_time {
            sleep(pause).await;
        }
        has_time
    }
}
