//! Choosing among a master playlist's variants.

use std::cmp::Reverse;

use url::Url;

use super::download::resolve;
use crate::media::fault::Fault;
use crate::media::formats::m3u::{Master, Variant};

const MAX_CHOICES: usize = 8;
const USUAL_VIDEO: [&str; 4] = ["avc1", "avc3", "hvc1", "hev1"];
/// Only some targets take these.
const RARE_VIDEO: [&str; 2] = ["av01", "vp09"];
const AUDIO: [&str; 6] = ["mp4a", "ac-3", "ec-3", "opus", "flac", "mp3"];
/// xHE-AAC, which is named like the AAC that we can read.
const UNREADABLE_AUDIO: &str = "mp4a.40.42";
const TEXT: [&str; 3] = ["stpp", "wvtt", "tx3g"];

/// How well a variant suits a relay, best first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Fit {
    Good,
    RareVideo,
    /// It may still play, or else fails with the codec's name. Sound alone would hide the loss of the picture.
    UnknownCodec,
    SoundAlone,
}

/// The playlists of the variants that fit best: by bandwidth, and among equals as listed. Each variant has its own
/// playlist, and then that of its sound if that is separate.
pub fn ranked(master: &Master, base: &Url, wanted_sound: Option<u8>) -> Result<Vec<Vec<Url>>, Fault> {
    let playlists = |variant: &Variant| {
        [variant.uri.as_str()]
            .into_iter()
            .chain(master.audio_of(variant, wanted_sound))
            .map(|uri| resolve(base, uri))
            .collect()
    };
    best(master).into_iter().map(playlists).collect()
}

/// The variants that [`ranked`] gives the playlists of.
pub fn best(master: &Master) -> Vec<&Variant> {
    let best_fit = master.variants.iter().map(fit).min();
    let mut variants: Vec<_> = master.variants.iter().filter(|variant| Some(fit(variant)) == best_fit).collect();
    variants.sort_by_key(|variant| Reverse(variant.bandwidth));
    variants.truncate(MAX_CHOICES);
    variants
}

/// The distinct playlists that can serve as one `part` of the variant at `chosen`, and where its own is among them.
pub fn stand_ins(ranked: &[Vec<Url>], chosen: usize, part: usize) -> (Vec<Url>, usize) {
    let mut urls = Vec::new();
    for variant in ranked.iter().filter(|variant| variant.len() == ranked[chosen].len()) {
        if !urls.contains(&variant[part]) {
            urls.push(variant[part].clone());
        }
    }
    let current = urls.iter().position(|url| *url == ranked[chosen][part]).unwrap_or(0);
    (urls, current)
}

fn fit(variant: &Variant) -> Fit {
    let is_in = |codec: &str, names: &[&str]| names.contains(&codec.split('.').next().unwrap_or_default());
    let has = |names: &[&str]| variant.codecs.iter().any(|codec| is_in(codec, names));
    let is_known = |codec: &String| {
        codec != UNREADABLE_AUDIO && [&USUAL_VIDEO[..], &RARE_VIDEO, &AUDIO, &TEXT].iter().any(|set| is_in(codec, set))
    };
    if !variant.codecs.iter().all(is_known) {
        Fit::UnknownCodec
    } else if has(&RARE_VIDEO) {
        Fit::RareVideo
    } else if has(&USUAL_VIDEO) || variant.has_resolution || variant.codecs.is_empty() {
        Fit::Good
    } else {
        Fit::SoundAlone
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::media::formats::m3u::{Playlist, Variables, parse};

    #[test]
    fn what_can_be_relayed_comes_before_bandwidth() {
        let h264 = "avc1.64001f,mp4a.40.2";
        for (variants, expected) in [
            (vec![(1, h264), (5, h264), (5, "")], vec![1, 2, 0]),
            (vec![(9, "dvh1.05.06,ec-3"), (8, "avc1.64001f,ac-4.02.01.01"), (7, "av01.0.08M.08"), (1, h264)], vec![3]),
            (vec![(9, "avc1.64001f,mp4a.40.42"), (8, "mp4a.40.2"), (1, "hvc1.1.6.L93.B0,wvtt")], vec![2]),
            (vec![(9, "vvc1.1.L51"), (1, "vp09.00.10.08,Opus")], vec![1]),
            (vec![(1, "mp4a.40.5"), (2, "mp4a.40.2")], vec![1, 0]),
        ] {
            let lines = variants.iter().enumerate().map(|(at, (bandwidth, codecs))| {
                format!("#EXT-X-STREAM-INF:BANDWIDTH={bandwidth},CODECS=\"{codecs}\"\n{at}\n")
            });
            let (text, url) = (lines.collect::<String>(), "http://origin.example/".parse().unwrap());
            let Ok(Playlist::Master(master)) = parse(text.as_bytes(), &url, &Variables::default()) else { panic!() };
            let order =
                ranked(&master, &url, None).unwrap().into_iter().map(|urls| urls[0].path()[1..].parse().unwrap());
            assert_eq!(order.collect::<Vec<u8>>(), expected, "{text}");
        }
    }
}
