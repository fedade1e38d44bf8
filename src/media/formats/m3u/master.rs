//! Master playlists.

use std::collections::HashMap;

use super::tags::{Variables, attribute, split};

const MAX_VARIANTS: usize = 1000;

#[derive(Debug)]
pub struct Master {
    /// In the order listed.
    pub variants: Vec<Variant>,
    /// The URI of the default rendition of each audio group. `None` means that the sound is in the variant itself.
    audio: HashMap<String, (Preference, Option<String>)>,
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

/// Whether a rendition is the default, and whether a player may choose it unasked.
type Preference = (bool, bool);

impl Master {
    /// The playlist of a variant's sound, if that is separate.
    pub fn audio_of(&self, variant: &Variant) -> Option<&str> {
        self.audio.get(variant.audio_group.as_ref()?)?.1.as_deref().filter(|uri| *uri != variant.uri)
    }
}

pub fn parse<'a>(lines: impl Iterator<Item = &'a str>, variables: Variables) -> Result<Master, String> {
    let (mut variants, mut audio, mut announced) = (Vec::new(), HashMap::new(), None);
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
                let Some(group) = fill.attribute(list, "GROUP-ID")?.filter(|_| is("TYPE", "AUDIO")) else { continue };
                let preference = (is("DEFAULT", "YES"), is("AUTOSELECT", "YES"));
                if audio.get(&group).is_none_or(|(best, _)| preference > *best) {
                    audio.insert(group, (preference, fill.attribute(list, "URI")?));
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
    Ok(Master { variants, audio, variables })
}
