//! The tracks that a demuxer offers: which are taken, and what is said of the rest.

use gst::prelude::*;

use crate::media::formats::left_out::{self, Listed};
use crate::media::frames::{Kind, codec_name};
use crate::media::gstreamer::can_decode;
use crate::stream::TrackChoice;

/// Each costs a parser.
const MAX_SOUNDS: usize = 16;

pub struct Offer {
    pub pad: gst::Pad,
    pub caps: gst::Caps,
    /// `None` for subtitles, data and the like.
    pub kind: Option<Kind>,
    is_playable: bool,
    is_taken: bool,
    /// For targets that have chosen their own sound.
    is_linked: bool,
}

/// In the container's order.
#[derive(Default)]
pub struct Offers(Vec<Offer>);

impl Offers {
    pub fn add(&mut self, pad: gst::Pad, caps: gst::Caps) {
        let kind = kind_of(&caps);
        // Video that nothing reads is still taken, so that it fails by its name and the sound does not air alone.
        let is_playable = kind != Some(Kind::Audio) || !media_type(&caps).starts_with("audio/") || can_decode(&caps);
        self.0.push(Offer { pad, caps, kind, is_playable, is_taken: false, is_linked: false });
    }

    /// The track of this kind to relay, the first time that it is known. A chosen one is waited for until `is_complete`.
    pub fn take(&mut self, kind: Kind, choice: TrackChoice, is_complete: bool) -> Option<&Offer> {
        let mut all: Vec<_> = self.0.iter_mut().filter(|offer| offer.kind == Some(kind)).collect();
        if all.iter().any(|offer| offer.is_taken) {
            return None;
        }
        let wanted = choice.of(kind).map(usize::from);
        let first = all.iter().position(|offer| offer.is_playable).filter(|_| wanted.is_none() || is_complete);
        let at = wanted.filter(|at| all.get(*at).is_some_and(|offer| offer.is_playable)).or(first)?;
        let offer = all.swap_remove(at);
        offer.is_taken = true;
        Some(offer)
    }

    /// The audio tracks that nothing has taken, each with its number, once the usual one has been.
    pub fn take_other_sounds(&mut self) -> Vec<(usize, gst::Pad, gst::Caps)> {
        let mut sounds: Vec<_> = self.0.iter_mut().filter(|offer| offer.kind == Some(Kind::Audio)).collect();
        if sounds.iter().all(|offer| !offer.is_taken) {
            return Vec::new();
        }
        let free =
            sounds.iter_mut().enumerate().take(MAX_SOUNDS).filter(|(_, offer)| offer.is_playable && !offer.is_taken);
        let fresh = free
            .filter_map(|(number, offer)| (!std::mem::replace(&mut offer.is_linked, true)).then_some((number, offer)));
        fresh.map(|(number, offer)| (number, offer.pad.clone(), offer.caps.clone())).collect()
    }

    /// Among the tracks of its kind.
    pub fn number_of_taken(&self, kind: Kind) -> usize {
        self.0.iter().filter(|offer| offer.kind == Some(kind)).position(|offer| offer.is_taken).unwrap_or(0)
    }

    pub fn has_taken_any(&self) -> bool {
        self.0.iter().any(|offer| offer.is_taken)
    }

    pub fn has_pad(&self, is_wanted: impl Fn(&str) -> bool) -> bool {
        self.0.iter().any(|offer| is_wanted(&offer.pad.name()))
    }

    pub fn warnings(&self, choice: TrackChoice) -> Vec<String> {
        let about_others = [Kind::Video, Kind::Audio].into_iter().filter_map(|kind| {
            let all = || self.0.iter().filter(|offer| offer.kind == Some(kind)).enumerate();
            let playable = all().filter(|(_, offer)| offer.is_playable);
            let listed: Vec<Listed> = playable.map(|(number, offer)| (number, offer.describe())).collect();
            left_out::other_tracks(kind, &listed, all().find(|(_, offer)| offer.is_taken)?.0, choice.of(kind))
        });
        let mut warnings: Vec<_> = about_others.collect();
        for warning in self.0.iter().filter_map(Offer::why_unusable) {
            if !warnings.contains(&warning) {
                warnings.push(warning);
            }
        }
        warnings
    }
}

impl Offer {
    fn describe(&self) -> String {
        let number = |field| self.caps.structure(0)?.get::<i32>(field).ok();
        let size = number("width").zip(number("height")).map(|(width, height)| format!("{width}x{height}"));
        let language = tag::<gst::tags::LanguageCode>(&self.pad).filter(|code| code != "und");
        [Some(codec_name(&self.caps)), size, language].into_iter().flatten().collect::<Vec<_>>().join(", ")
    }

    fn why_unusable(&self) -> Option<String> {
        let name = codec_name(&self.caps);
        if self.kind.is_some() {
            return (!self.is_playable).then(|| left_out::unknown_audio(&name));
        }
        Some(match media_type(&self.caps).split_once('/').unwrap_or_default() {
            ("text" | "subpicture" | "subtitle" | "closedcaption", _)
            | (_, "x-ssa" | "x-ass" | "x-usf" | "x-teletext" | "x-subtitle-vtt" | "x-subtitle-unknown" | "ttml+xml") => {
                left_out::SUBTITLES.to_owned()
            }
            (_, "x-cenc" | "x-webm-enc" | "x-aavd") => {
                "a track is left out, since it has DRM; use a plain copy".to_owned()
            }
            ("image", _) => "a track of still pictures is left out; encode it as video to show it".to_owned(),
            _ => format!("a data track ({name}) is left out; remove it at the source to end this warning"),
        })
    }
}

/// What the container says of a pad's track.
pub fn tag<T: for<'a> gst::Tag<'a, TagType = &'a str>>(pad: &gst::Pad) -> Option<String> {
    let sent = (0..).map_while(|at| pad.sticky_event::<gst::event::Tag>(at)).map(|event| event.tag_owned());
    let mut lists = sent.chain(pad.stream().and_then(|stream| stream.tags()));
    lists.find_map(|list| list.generic(T::TAG_NAME)?.get().ok())
}

fn media_type(caps: &gst::Caps) -> &str {
    caps.structure(0).map_or("", |fields| fields.name())
}

fn kind_of(caps: &gst::Caps) -> Option<Kind> {
    let fields = caps.structure(0)?;
    // A track of cover art or of chapters' pictures has a rate, and it is below this.
    let moves = || fields.get::<gst::Fraction>("framerate").ok().is_none_or(|rate| rate >= gst::Fraction::from(1));
    match fields.get::<&str>("media").unwrap_or(fields.name()).split('/').next()? {
        "video" => Some(Kind::Video),
        "audio" => Some(Kind::Audio),
        "image" if moves() => Some(Kind::Video),
        _ => None,
    }
}
