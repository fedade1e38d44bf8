//! Master playlists.

use std::cmp::Reverse;
use std::collections::HashMap;

use super::tags::{Variables, attribute, split};

const MAX_VARIANTS: usize = 1000;
/// As many as a track's number can choose from.
const MAX_SOUNDS: usize = 256;
const MAX_NAME_CHARS: usize = 30;

#[derive(Debug)]
pub struct Master {
    /// In the order listed.
    pub variants: Vec<Variant>,
    /// The renditions of each audio group, in the order listed.
    audio: HashMap<String, Vec<Sound>>,
    pub has_subtitles: bool,
    pub variables: Variables,
}

#[derive(Debug, Default)]
pub struct Variant {
    pub uri: String,
    pub bandwidth: u64,
    /// In lower case, and empty if the playlist does not say.
    pub codecs: Vec<String>,
    pub has_resolution: bool,
    audio_group: Option<String>,
}

#[derive(Debug)]
pub struct Sound {
    pub name: String,
    pub language: Option<String>,
    /// Whether it is the default, and whether a player may choose it unasked.
    preference: (bool, bool),
    /// `None` means that it is in the variant itself.
    pub uri: Option<String>,
}

impl Master {
    pub fn sounds_of(&self, variant: &Variant) -> &[Sound] {
        variant.audio_group.as_ref().and_then(|group| self.audio.get(group)).map_or(&[], Vec::as_slice)
    }

    /// The place among a variant's sounds of the wanted one, or else of the default.
    pub fn chosen_sound(&self, variant: &Variant, wanted: Option<u8>) -> Option<usize> {
        let sounds = self.sounds_of(variant);
        let default = || (0..sounds.len()).min_by_key(|at| Reverse(sounds[*at].preference));
        wanted.map(usize::from).filter(|at| *at < sounds.len()).or_else(default)
    }

    /// The playlist of a variant's sound, if that is separate.
    pub fn audio_of(&self, variant: &Variant, wanted: Option<u8>) -> Option<&str> {
        self.sounds_of(variant)[self.chosen_sound(variant, wanted)?].uri.as_deref().filter(|uri| *uri != variant.uri)
    }
}

pub fn parse<'a>(lines: impl Iterator<Item = &'a str>, variables: Variables) -> Result<Master, String> {
    let (mut variants, mut audio, mut announced) = (Vec::new(), HashMap::<_, Vec<_>>::new(), None);
    let mut has_subtitles = false;
    let fill = variables.substituter();
    for line in lines {
        match split(line) {
            Some(("EXT-X-STREAM-INF", list)) => {
                let codecs = fill.attribute(list, "CODECS")?.unwrap_or_default().to_ascii_lowercase();
                let codecs = codecs.split(',').map(str::trim).filter(|codec| !codec.is_empty());
                let bandwidth = attribute(list, "BANDWIDTH").or(attribute(list, "AVERAGE-BANDWIDTH"));
                announced = Some(Variant {
                    uri: String::new(),
                    bandwidth: bandwidth.and_then(|text| text.parse::<f64>().ok()).unwrap_or(0.0) as u64,
                    codecs: codecs.take(16).map(str::to_owned).collect(),
                    has_resolution: attribute(list, "RESOLUTION").is_some(),
                    audio_group: fill.attribute(list, "AUDIO")?,
                });
            }
            Some(("EXT-X-MEDIA", list)) => {
                let is = |name, word| attribute(list, name).is_some_and(|value| value.eq_ignore_ascii_case(word));
                has_subtitles |= is("TYPE", "SUBTITLES");
                let Some(group) = fill.attribute(list, "GROUP-ID")?.filter(|_| is("TYPE", "AUDIO")) else { continue };
                let preference = (is("DEFAULT", "YES"), is("AUTOSELECT", "YES"));
                let name = attribute(list, "NAME").or(attribute(list, "LANGUAGE")).unwrap_or_default();
                let name = name.chars().filter(|letter| !letter.is_control()).take(MAX_NAME_CHARS).collect();
                let sounds = audio.entry(group).or_default();
                if sounds.len() < MAX_SOUNDS {
                    let language = attribute(list, "LANGUAGE").map(str::to_owned);
                    sounds.push(Sound { name, language, preference, uri: fill.attribute(list, "URI")? });
                }
            }
            Some(_) => {}
            None => {
                if let Some(variant) = announced.take().filter(|_| variants.len() < MAX_VARIANTS) {
                    variants.push(Variant { uri: fill.text(line)?, ..variant });
                }
            }
        }
    }
    Ok(Master { variants, audio, has_subtitles, variables })
}
