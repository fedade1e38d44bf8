//! Opening one playlist item ahead of its turn, and making sure at its turn that it is still the same.

use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use tokio::time::Instant;

use super::out_point::ending_after;
use super::{cache, damage};
use crate::media::context::Context;
use crate::media::fault::Fault;
use crate::media::formats::ending::{self, HEAD_BYTES};
use crate::media::protocols::http::read_body;
use crate::media::source::{Body, Image, READ_DEADLINE, Reader, StillClip, Version};
use crate::media::work::within;
use crate::stream::entry::STILL_SECONDS;
use crate::stream::status::Position;
use crate::stream::{Address, Headers, Playlist, TrackChoice};

const OPEN_DEADLINE: Duration = Duration::from_secs(30);
/// What a server said this recently is not asked again.
const FRESH_FOR: Duration = Duration::from_secs(1);
/// Sound that comes this long before a file's first keyframe shows that pictures have been lost.
const LONGEST_LEAD_MS: i64 = 1000;
/// A transport stream is the likeliest to be damaged, and its parser drops such pictures unseen.
const LONGEST_TS_LEAD_MS: i64 = 400;

/// An item that is taken up again just before its end still has this much to play.
const SHORTEST_REST_MS: i64 = 200;

/// All that it takes to open an item.
#[derive(Clone)]
pub struct Request {
    pub address: Address,
    headers: Headers,
    local: bool,
    tracks: TrackChoice,
    offset_ms: i64,
    out_ms: Option<i64>,
    /// If it turns out to be a picture.
    still_ms: i64,
    /// Whether the task may have played it before.
    is_known: bool,
    context: Context,
}

pub struct Opened {
    pub reader: Reader,
    pub start_ms: i64,
    pub from_disk: bool,
    pub is_still: bool,
    /// Only for a file that plays from its very start.
    pub longest_lead_ms: Option<i64>,
    pub warnings: Vec<String>,
}

pub struct Opening {
    pub outcome: Result<Opened, Fault>,
    pub seen: Seen,
    at: Instant,
}

/// What was at an item's address when it was opened.
#[derive(Clone, PartialEq)]
pub enum Seen {
    /// The file's inode, size and time of change, if there was one.
    File(Option<(u64, u64, i64, i64)>),
    Web(Option<Version>),
}

impl Request {
    pub fn new(list: &Playlist, position: Position, has_resumed: bool, context: &Context) -> Self {
        let (item, ms) = (list.item(position.index), |seconds: f64| (seconds * 1000.0) as i64);
        let from_ms = ms(position.offset_seconds.max(item.in_seconds.unwrap_or(0.0)));
        let out_ms = item.out_seconds.map(ms);
        Self {
            address: list.items[position.index].clone(),
            headers: list.headers.clone(),
            local: list.local,
            tracks: list.tracks,
            offset_ms: out_ms.map_or(from_ms, |out_ms| from_ms.min(out_ms - SHORTEST_REST_MS)),
            out_ms,
            still_ms: ms(item.seconds.unwrap_or(STILL_SECONDS)),
            is_known: has_resumed || position.pass > 0,
            context: context.clone(),
        }
    }

    pub async fn open(self) -> Opening {
        let mut seen = if self.address.is_url() { Seen::Web(None) } else { self.look_at_file().await };
        Opening { outcome: self.read(&mut seen).await, seen, at: Instant::now() }
    }

    /// Opens the item again if it has changed, or may have arrived. A server is waited for only until `deadline`, since
    /// the old version is better than dead air.
    pub async fn renew(&self, old: Opening, deadline: Instant) -> Result<Opening, Fault> {
        let Seen::Web(version) = old.seen.clone() else {
            let is_same = self.look_at_file().await == old.seen;
            return if is_same { Ok(old) } else { self.open_unpaced().await };
        };
        if old.at.elapsed() < FRESH_FOR || Instant::now() >= deadline {
            return Ok(old);
        }
        let has_failed = old.outcome.is_err();
        let again = async {
            if !has_failed {
                Body::open_if_changed(&self.address, &self.headers, &version?, &self.context).await.ok()??;
            }
            self.open_unpaced().await.ok().filter(|new| new.outcome.is_ok())
        };
        Ok(tokio::time::timeout_at(deadline, again).await.ok().flatten().unwrap_or(old))
    }

    async fn open_unpaced(&self) -> Result<Opening, Fault> {
        Ok(tokio_util::task::AbortOnDropHandle::new(self.context.shared.unpaced.spawn(self.clone().open())).await?)
    }

    pub async fn look_at_file(&self) -> Seen {
        let place = self.context.whereabouts(&self.address);
        let found = tokio::fs::metadata(place.dir.join(place.relative)).await;
        Seen::File(found.ok().map(|file| (file.ino(), file.size(), file.ctime(), file.ctime_nsec())))
    }

    async fn read(&self, seen: &mut Seen) -> Result<Opened, Fault> {
        let Self { address, headers, context, .. } = self;
        let mut warnings = Vec::new();
        let (mut body, version) = if self.local && address.is_url() {
            let copy = cache::open(address, headers, self.is_known, context).await?;
            warnings.extend(copy.doubt.map(|fault| format!("its copy plays unchecked, so mend its server: {fault}")));
            (copy.body, copy.version)
        } else {
            let body = Body::open_with(address, None, headers, context).await?;
            let version = body.version();
            (cache::made_seekable(body, context).await?, version)
        };
        let is_file = (body.path().is_some() || body.web_length().is_some())
            && !within(READ_DEADLINE, "no data", body.is_playlist()).await?;
        let (from_disk, mut longest_lead_ms, mut is_cut) = (self.local && body.path().is_some(), None, false);
        if let (Seen::Web(known), true) = (seen, is_file) {
            *known = version;
        }
        if within(READ_DEADLINE, "no data", Image::is_in(&mut body)).await? {
            let clip = StillClip::of(&Image::read(body, address, context).await?, context).await?;
            let end_ms = self.out_ms.unwrap_or(i64::MAX).min(self.still_ms);
            let start_ms = self.offset_ms.min(end_ms - SHORTEST_REST_MS);
            let reader = ending_after(clip.endless(), end_ms - start_ms);
            return Ok(Opened { reader, start_ms, from_disk, is_still: true, longest_lead_ms, warnings });
        }
        if is_file {
            is_cut = damage::is_cut_short(&mut body).await?;
            let is_ts = ending::is_transport_stream(within(READ_DEADLINE, "no data", body.peek(HEAD_BYTES)).await?);
            longest_lead_ms = (self.offset_ms == 0).then_some(if is_ts { LONGEST_TS_LEAD_MS } else { LONGEST_LEAD_MS });
        }
        let start = async {
            let read = within(OPEN_DEADLINE, "it did not open", read_body(body, self.offset_ms, self.tracks)).await?;
            let mut reader = if is_file { damage::without_holes(read) } else { read };
            Ok::<_, Fault>((reader.skip_to(self.offset_ms, is_file).await?, reader))
        };
        let (start_ms, reader) =
            start.await.map_err(|fault| if is_cut { fault.of("it is cut short") } else { fault })?;
        warnings.extend(is_cut.then(|| damage::CUT_SHORT.to_owned()));
        let reader = if let Some(out_ms) = self.out_ms { ending_after(reader, out_ms - start_ms) } else { reader };
        Ok(Opened { reader, start_ms, from_disk, is_still: false, longest_lead_ms, warnings })
    }
}
