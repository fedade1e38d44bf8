//! HLS, live or on demand. Our own client fetches playlists, segments and keys.

mod download;
mod follow;
mod merge;
mod place;
mod rendition;
mod variants;

use std::time::Duration;

use futures_util::future::try_join_all;
use futures_util::stream::{self, StreamExt, try_unfold};
use url::Url;

use crate::media::fault::Fault;
use crate::media::formats::left_out::{self, Listed};
use crate::media::formats::m3u::{Listing, Master, Variables, Variant};
use crate::media::frames::{Kind, Raw, Renumberer, Track};
use crate::media::source::{Fetcher, Origin, Reader, web_url};
use crate::media::timing::UNRELATED_MS;
use crate::stream::{ExtraAudio, TrackChoice};
use download::{Loaded, load};
use follow::Choices;
use merge::{Input, merge};
use rendition::Rendition;

/// How long a variant may take to answer at the start, while there is another to try.
const FIRST_ANSWER: Duration = Duration::from_secs(3);

pub fn read_media(fetcher: &Fetcher, url: Url, listing: Listing, offset_ms: i64, choice: TrackChoice) -> Reader {
    let choices = Choices { urls: vec![url.clone()], current: 0, variables: Variables::default() };
    read(fetcher, vec![(choices, Loaded::new(url, listing))], Vec::new(), offset_ms, choice, Vec::new())
}

/// Starts with the best variant that answers. The others are its spares.
pub async fn read_master(
    fetcher: &Fetcher,
    url: &Url,
    master: &Master,
    offset_ms: i64,
    choice: TrackChoice,
) -> Result<Reader, Fault> {
    let ranked = variants::ranked(master, url, choice.audio)?;
    let mut first_fault = None::<Fault>;
    for (at, urls) in ranked.iter().enumerate() {
        let hurried = if at + 1 < ranked.len() { fetcher.with_patience(FIRST_ANSWER) } else { fetcher.clone() };
        match try_join_all(urls.iter().map(|url| load(&hurried, url, &master.variables))).await {
            Ok(playlists) => {
                let choices = (0..).map(|part| {
                    let (urls, current) = variants::stand_ins(&ranked, at, part);
                    Choices { urls, current, variables: master.variables.clone() }
                });
                let renditions = playlists.into_iter().zip(choices).map(|(playlist, choices)| (choices, playlist));
                let variant = variants::best(master)[at];
                let mut news: Vec<_> = left_out_of(master, variant, choice).map(Raw::Warning).collect();
                news.extend(first_fault.map(|fault| {
                    Raw::Loss(format!(
                        "the best HLS variant does not open ({fault}), so another plays; check the origin"
                    ))
                }));
                // Unless the playlist offers several sounds, the choice is among the tracks of the segments.
                let (mut choice, mut extras) = (choice, Vec::new());
                if master.sounds_of(variant).len() > 1 {
                    extras = load_extras(fetcher, (url, master, variant), choice.extra_audio).await;
                    (choice.audio, choice.extra_audio) = Default::default();
                }
                return Ok(read(fetcher, renditions.collect(), extras, offset_ms, choice, news));
            }
            Err(fault) if fault.is_ours() => return Err(fault),
            Err(fault) => _ = first_fault.get_or_insert(fault),
        }
    }
    Err(first_fault.unwrap_or_else(|| "the HLS master playlist has no variant".into()))
}

/// The sounds that targets have chosen, each with its track's number. The usual one stands in for any that does not open.
async fn load_extras(
    fetcher: &Fetcher,
    (base, master, variant): (&Url, &Master, &Variant),
    wanted: ExtraAudio,
) -> Vec<(u8, Choices, Loaded)> {
    let mut extras = Vec::new();
    for (track, choice) in wanted.each() {
        let found =
            master.sounds_of(variant).iter().zip(0..).find(|(sound, at)| choice.is(*at, sound.language.as_deref()));
        // One with no playlist of its own is in the variant's.
        if let Some(url) = found.and_then(|(sound, _)| web_url(base, sound.uri.as_ref().unwrap_or(&variant.uri)))
            && let Ok(playlist) = load(&fetcher.with_patience(FIRST_ANSWER), &url, &master.variables).await
        {
            extras.push((
                track,
                Choices { urls: vec![url], current: 0, variables: master.variables.clone() },
                playlist,
            ));
        }
    }
    extras
}

fn left_out_of(master: &Master, variant: &Variant, choice: TrackChoice) -> impl Iterator<Item = String> {
    let sounds: Vec<Listed> = master.sounds_of(variant).iter().map(|sound| sound.name.clone()).enumerate().collect();
    let playing = master.chosen_sound(variant, choice.audio).filter(|_| sounds.len() > 1);
    let about_sound = playing.and_then(|playing| left_out::other_tracks(Kind::Audio, &sounds, playing, choice.audio));
    about_sound.into_iter().chain(master.has_subtitles.then(|| left_out::SUBTITLES.to_owned()))
}

/// `renditions` are the main one, and then that of the sound if it is separate. `news` comes before their frames.
fn read(
    fetcher: &Fetcher,
    renditions: Vec<(Choices, Loaded)>,
    extras: Vec<(u8, Choices, Loaded)>,
    offset_ms: i64,
    choice: TrackChoice,
    news: Vec<Raw>,
) -> Reader {
    let main = &renditions[0].1.listing;
    let three_segments = 3 * place::longest_segment(main);
    let origin =
        if main.has_ended { Origin::Skipped { ms: place::start(main, offset_ms).1 } } else { Origin::LiveEdge };
    let ignored = if renditions.len() == 1 { [None, None] } else { [Some(Track::AUDIO), Some(Track::VIDEO)] };
    let inputs = renditions.into_iter().zip(ignored).map(|((choices, playlist), ignores)| {
        let choice = match ignores {
            Some(Track::VIDEO) => TrackChoice { program: None, video: None, ..choice },
            Some(_) => TrackChoice { audio: None, extra_audio: ExtraAudio::default(), ..choice },
            None => choice,
        };
        Input::new(Rendition::start(fetcher.clone(), choices, playlist, offset_ms, choice), ignores)
    });
    let extras = extras.into_iter().map(|(track, choices, playlist)| {
        let rendition = Rendition::start(fetcher.clone(), choices, playlist, offset_ms, TrackChoice::default());
        let mut input = Input::new(rendition, Some(Track::VIDEO));
        input.extra = Some(Renumberer::to(track));
        input
    });
    let inputs: Vec<_> = inputs.chain(extras).collect();
    let is_behind = inputs[0].rendition.is_behind.clone();
    // Renditions on one clock may still start a few segments apart.
    let unrelated_ms = UNRELATED_MS + three_segments.as_millis() as i64;
    let merged = try_unfold(inputs, move |mut inputs| async move {
        Ok(merge(&mut inputs, unrelated_ms).await?.map(|raw| (raw, inputs)))
    });
    let mut reader = Reader::new(stream::iter(news).map(Ok).chain(merged));
    (reader.origin, reader.min_timeout, reader.is_behind) = (origin, three_segments, Some(is_behind));
    reader
}
