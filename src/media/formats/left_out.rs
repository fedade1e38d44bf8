//! The words for tracks and programs that are not relayed, whatever container or protocol holds them.

use crate::media::frames::Kind;

const MAX_NAMED: usize = 8;

/// A track or a program: the number that chooses it, and what tells it from the others, if anything does.
pub type Listed = (usize, String);

pub fn kind_name(kind: Kind) -> &'static str {
    match kind {
        Kind::Video => "video",
        Kind::Audio => "audio",
    }
}

/// Tracks that the user has passed over by choosing another need no word.
pub fn other_tracks(kind: Kind, all: &[Listed], playing: usize, wanted: Option<u8>) -> Option<String> {
    let kind = kind_name(kind);
    match wanted {
        Some(wanted) if usize::from(wanted) != playing => Some(format!(
            "there is no {kind} track {wanted} that can be played, so track {playing} is relayed; set tracks.{kind} to {}",
            list(all.iter())
        )),
        Some(_) => None,
        None => others(&format!("{kind} track"), kind, all, playing),
    }
}

pub fn other_programs(all: &[Listed], playing: usize) -> Option<String> {
    others("program", "program", all, playing)
}

pub fn no_such_program(all: &[Listed], wanted: u16) -> String {
    format!("there is no program {wanted}; set tracks.program to {}", list(all.iter()))
}

pub fn unknown_audio(codec: &str) -> String {
    format!("audio in {codec} is left out, since it cannot be decoded; encode it as AAC")
}

pub const SUBTITLES: &str =
    "its subtitle tracks are left out; burn them into the picture, or send captions in the video";

fn others(noun: &str, field: &str, all: &[Listed], playing: usize) -> Option<String> {
    let (own, others): (Vec<_>, Vec<_>) = all.iter().partition(|(number, _)| *number == playing);
    let (own, others) = (list(own.into_iter()), list(others.into_iter()));
    (!others.is_empty()).then(|| format!("only {noun} {own} is relayed; to relay {others} instead, set tracks.{field}"))
}

fn list<'a>(all: impl ExactSizeIterator<Item = &'a Listed>) -> String {
    let more = (all.len() > MAX_NAMED).then(|| "another".to_owned());
    let name =
        |(number, about): &Listed| if about.is_empty() { number.to_string() } else { format!("{number} ({about})") };
    all.take(MAX_NAMED).map(name).chain(more).collect::<Vec<_>>().join(" or ")
}
