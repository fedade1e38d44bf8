//! HLS, live or on demand. Our own client fetches playlists, segments and keys; GStreamer only demuxes.

mod download;
mod follow;
mod merge;
mod place;
mod rendition;
mod variants;

use std::time::Duration;

use futures_util::future::try_join_all;
use futures_util::stream::try_unfold;
use url::Url;

use crate::media::fault::Fault;
use crate::media::formats::m3u::{Listing, Master, Variables};
use crate::media::frames::Track;
use crate::media::source::{Fetcher, Origin, Reader};
use crate::media::timing::UNRELATED_MS;
use download::{Loaded, load};
use follow::Choices;
use merge::{Input, merge};
use rendition::Rendition;

/// How long a variant may take to answer at the start, while there is another to try.
const FIRST_ANSWER: Duration = Duration::from_secs(3);

pub fn read_media(fetcher: &Fetcher, url: Url, listing: Listing, offset_ms: i64) -> Reader {
    let choices = Choices { urls: vec![url.clone()], current: 0, variables: Variables::default() };
    read(fetcher, vec![(choices, Loaded::new(url, listing))], offset_ms)
}

/// Starts with the best variant that answers. The others are its spares.
pub async fn read_master(fetcher: &Fetcher, url: &Url, master: &Master, offset_ms: i64) -> Result<Reader, Fault> {
    let ranked = variants::ranked(master, url)?;
    let mut first_fault = None;
    for (at, urls) in ranked.iter().enumerate() {
        let hurried = if at + 1 < ranked.len() { fetcher.with_patience(FIRST_ANSWER) } else { fetcher.clone() };
        match try_join_all(urls.iter().map(|url| load(&hurried, url, &master.variables))).await {
            Ok(playlists) => {
                let choices = (0..).map(|part| {
                    let (urls, current) = variants::stand_ins(&ranked, at, part);
                    Choices { urls, current, variables: master.variables.clone() }
                });
                let renditions = playlists.into_iter().zip(choices).map(|(playlist, choices)| (choices, playlist));
                return Ok(read(fetcher, renditions.collect(), offset_ms));
            }
            Err(fault) if fault.is_ours() => return Err(fault),
            Err(fault) => {
                tracing::warn!(cause = %fault, "an HLS variant does not open");
                first_fault.get_or_insert(fault);
            }
        }
    }
    Err(first_fault.unwrap_or_else(|| "the HLS master playlist has no variant".into()))
}

/// `renditions` are the main one, and then that of the sound if it is separate.
fn read(fetcher: &Fetcher, renditions: Vec<(Choices, Loaded)>, offset_ms: i64) -> Reader {
    let main = &renditions[0].1.listing;
    let three_segments = 3 * place::longest_segment(main);
    let origin =
        if main.has_ended { Origin::Skipped { ms: place::start(main, offset_ms).1 } } else { Origin::LiveEdge };
    let ignored = if renditions.len() == 1 { [None, None] } else { [Some(Track::AUDIO), Some(Track::VIDEO)] };
    let inputs = renditions.into_iter().zip(ignored).map(|((choices, playlist), ignores)| {
        Input::new(Rendition::start(fetcher.clone(), choices, playlist, offset_ms), ignores)
    });
    let inputs: Vec<_> = inputs.collect();
    let is_behind = inputs[0].rendition.is_behind.clone();
    // Renditions on one clock may still start a few segments apart.
    let unrelated_ms = UNRELATED_MS + three_segments.as_millis() as i64;
    let mut reader = Reader::new(try_unfold(inputs, move |mut inputs| async move {
        Ok(merge(&mut inputs, unrelated_ms).await?.map(|raw| (raw, inputs)))
    }));
    (reader.origin, reader.min_timeout, reader.is_behind) = (origin, three_segments, Some(is_behind));
    reader
}
