//! Several sources in one picture and one sound.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Address, Guest, MAX_GUESTS, Source, Transcode, TranscodeCodec};
use crate::input::{Checked, Invalid, check_id, check_text, in_range, named_enum, require};

const MAX_INPUTS: usize = 16;
const LOUDEST: f64 = 4.0;
/// Between the small pictures of `pip`, and around them.
const GAP_PERCENT: f64 = 2.0;

/// Up to 16 sources, composed and encoded as H.264 and AAC.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct MixSource {
    /// Even, 16 to 4096. With neither side the mix is audio alone.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub width: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub height: Option<u32>,
    /// 30 unless set.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub frame_rate: Option<u32>,
    /// As a rendition's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bitrate_kbps: Option<u32>,
    /// As a rendition's.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub low_delay: bool,
    #[serde(default)]
    pub layout: Layout,
    #[serde(default)]
    pub inputs: Vec<MixInput>,
    /// Up to 8. They have routes of their own.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub guests: Vec<Guest>,
    /// As `#rrggbb`. Black unless set.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub background_color: Option<String>,
    /// A PNG or JPEG, by URL or path, that is cropped to fill the picture.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub background_image: Option<Address>,
    /// Goes on air while every input is down.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(no_recursion)]
    pub backup: Option<Box<Source>>,
    /// The backup ends once it has aired for this long, until this source has been back.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub backup_limit_minutes: Option<u32>,
}

named_enum! {
    /// In `pip` the first input fills the picture, and the others sit in its bottom right corner.
    #[derive(Default)]
    pub enum Layout {
        #[default]
        Grid = "grid",
        Pip = "pip",
        Boxes = "boxes",
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct MixInput {
    pub name: String,
    /// Of any other kind, with no backup.
    #[schema(no_recursion)]
    pub source: Source,
    /// From 0 to 4, where 1 is as it comes.
    #[serde(default = "as_it_comes")]
    pub volume: f64,
    #[serde(default)]
    pub mute: bool,
    /// It is only heard, and has no place in the layout.
    #[serde(default)]
    pub hidden: bool,
    /// Written in its bottom left corner.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub label: Option<String>,
    /// For the layout `boxes`, in which later inputs lie on top.
    #[serde(rename = "box", skip_serializing_if = "Option::is_none")]
    pub area: Option<Area>,
}

fn as_it_comes() -> f64 {
    1.0
}

/// In percent of the picture.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Area {
    pub x: f64,
    pub y: f64,
    pub width: f64,
    pub height: f64,
}

impl Area {
    const WHOLE: Self = Self { x: 0.0, y: 0.0, width: 100.0, height: 100.0 };

    fn check(&self) -> Checked {
        for (fields, start, length) in [(["x", "width"], self.x, self.width), (["y", "height"], self.y, self.height)] {
            require((0.0..100.0).contains(&start), fields[0], "must be from 0 to under 100")?;
            require(
                length >= 1.0 && start + length <= 100.01,
                fields[1],
                "must be at least 1, and end within the picture",
            )?;
        }
        Ok(())
    }
}

impl MixSource {
    pub fn size(&self) -> Option<(u32, u32)> {
        self.width.zip(self.height)
    }

    /// What its encoder makes.
    pub(crate) fn output(&self) -> Transcode {
        let has_video = self.size().is_some();
        Transcode {
            codec: if has_video { TranscodeCodec::H264 } else { TranscodeCodec::Aac },
            width: self.width,
            height: self.height,
            bitrate_kbps: self.bitrate_kbps,
            frame_rate: has_video.then(|| self.frame_rate.unwrap_or(30)),
            low_delay: self.low_delay,
            ..Transcode::default()
        }
    }

    /// The input of a guest who has been admitted.
    pub(crate) fn input_of(&self, guest: &Guest) -> Option<&MixInput> {
        self.inputs.iter().find(|input| input.source.ingest_key() == Some(&guest.key))
    }

    pub(crate) fn admitted_guests(&self) -> impl Iterator<Item = (&Guest, &MixInput)> {
        self.guests.iter().filter_map(|guest| Some((guest, self.input_of(guest)?)))
    }

    pub(crate) fn shows(&self, input: &MixInput) -> bool {
        self.size().is_some() && !input.hidden
    }

    /// For each input, unless it is not shown.
    pub(crate) fn areas(&self) -> Vec<Option<Area>> {
        let (count, mut places) = (self.inputs.iter().filter(|input| self.shows(input)).count(), 0..);
        let area = |input: &MixInput| match (self.shows(input).then(|| places.next())??, self.layout) {
            (place, Layout::Grid) => Some(in_grid(place, count)),
            (0, Layout::Pip) => Some(Area::WHOLE),
            (place, Layout::Pip) => Some(in_corner(place - 1, count - 1)),
            (_, Layout::Boxes) => input.area,
        };
        self.inputs.iter().map(area).collect()
    }

    /// Red, green and blue.
    pub(crate) fn background(&self) -> Option<[u8; 3]> {
        hex::decode(self.background_color.as_deref().unwrap_or("#000000").strip_prefix('#')?).ok()?.try_into().ok()
    }

    /// Whether it pulls nothing that `other` does not.
    pub(super) fn has_no_input_beyond(&self, other: &Self) -> bool {
        self.inputs.iter().all(|input| other.inputs.iter().any(|known| known.source.same_connection(&input.source)))
    }

    pub(super) fn check(&self) -> Checked {
        let missing = if self.width.is_some() { "height" } else { "width" };
        require(
            self.width.is_some() == self.height.is_some(),
            missing,
            "is needed too; leave both out for audio alone",
        )?;
        require(self.size().is_some() || self.frame_rate.is_none(), "frame_rate", "needs a width and a height")?;
        in_range("frame_rate", self.frame_rate.unwrap_or(30), 5..=60)?;
        self.output().check()?;
        require(self.background().is_some(), "background_color", "must look like #1a2b3c")?;
        self.background_image.iter().try_for_each(|image| image.check_file("background_image"))?;
        require(self.inputs.len() <= MAX_INPUTS, "inputs", format!("must hold at most {MAX_INPUTS}"))?;
        require(self.guests.len() <= MAX_GUESTS, "guests", format!("must hold at most {MAX_GUESTS}"))?;
        for (at, guest) in self.guests.iter().enumerate() {
            let is_new = self.guests[..at].iter().all(|other| other.id != guest.id && other.key != guest.key);
            let checked = guest.check().and_then(|()| require(is_new, "", "has the id or the key of another guest"));
            checked.map_err(|invalid| invalid.within(format!("guests[{at}]")))?;
        }
        let mut names = HashSet::new();
        for (at, input) in self.inputs.iter().enumerate() {
            let checked =
                self.check_input(input).and_then(|()| require(names.insert(&input.name), "name", "is another input's"));
            checked.map_err(|invalid| invalid.within(format!("inputs[{at}]")))?;
        }
        Ok(())
    }

    fn check_input(&self, input: &MixInput) -> Checked {
        check_id("name", &input.name)?;
        check_text("label", input.label.as_deref().unwrap_or_default(), 100)?;
        require((0.0..=LOUDEST).contains(&input.volume), "volume", format!("must be from 0 to {LOUDEST}"))?;
        require(input.source.mix().is_none(), "source.kind", "must be live, playlist, image or ingest")?;
        require(input.source.backup().is_none(), "source.backup", "is not for an input; give the mix a backup")?;
        input.source.check().map_err(|invalid| invalid.within("source"))?;
        match input.area {
            Some(area) => area.check().map_err(|invalid| invalid.within("box")),
            None if self.layout == Layout::Boxes && self.shows(input) => {
                Err(Invalid::new("box", "is required by the layout boxes"))
            }
            None => Ok(()),
        }
    }
}

fn in_grid(place: usize, count: usize) -> Area {
    let columns = (count - 1).isqrt() + 1;
    let (width, height) = (100.0 / columns as f64, 100.0 / count.div_ceil(columns) as f64);
    Area { x: (place % columns) as f64 * width, y: (place / columns) as f64 * height, width, height }
}

/// Leftwards, and then upwards.
fn in_corner(place: usize, count: usize) -> Area {
    let (in_row, side) = if count <= 3 { (3, 25.0) } else { (5, 15.0) };
    let start = |steps: usize| 100.0 - (steps + 1) as f64 * (side + GAP_PERCENT);
    Area { x: start(place % in_row), y: start(place / in_row), width: side, height: side }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::input::from_json;
    use crate::task::merge_patch;

    fn mix(count: usize, more: Value, of_last: Value) -> MixSource {
        let input = |at| json!({"name": format!("in{at}"), "source": {"kind": "image", "url": "a.png"}});
        let mut mix = json!({"width": 640, "height": 360, "inputs": Vec::from_iter((0..count).map(input))});
        merge_patch(&mut mix["inputs"][count - 1], &of_last);
        merge_patch(&mut mix, &more);
        from_json(mix).unwrap()
    }

    #[test]
    fn no_automatic_layout_leaves_the_picture_or_covers_one_small_input_with_another() {
        for (count, layout) in (1..=MAX_INPUTS).flat_map(|count| [(count, "grid"), (count, "pip")]) {
            let areas = Vec::from_iter(mix(count, json!({"layout": layout}), json!({})).areas().into_iter().flatten());
            assert!(areas.len() == count && areas.iter().all(|area| area.check().is_ok()), "{areas:?}");
            let small = &areas[usize::from(layout == "pip")..];
            let apart = |a: &Area, b: &Area| (a.x - b.x).abs() > a.width - 0.01 || (a.y - b.y).abs() > a.height - 0.01;
            assert!(small.iter().enumerate().all(|(at, a)| small[..at].iter().all(|b| apart(a, b))), "{areas:?}");
        }
    }

    #[test]
    fn a_hidden_input_takes_no_place() {
        assert_eq!(mix(2, json!({}), json!({"hidden": true})).areas(), [Some(Area::WHOLE), None]);
    }

    #[test]
    fn mistakes_name_their_field() {
        for (more, of_last, field) in [
            (json!({"height": null}), json!({}), "height"),
            (json!({"width": 641}), json!({}), "width"),
            (json!({"background_color": "red"}), json!({}), "background_color"),
            (json!({"layout": "boxes"}), json!({}), "inputs[0].box"),
            (json!({}), json!({"name": "in0"}), "inputs[1].name"),
            (json!({}), json!({"volume": 100}), "inputs[1].volume"),
            (json!({}), json!({"box": {"x": 60, "y": 0, "width": 50, "height": 9}}), "inputs[1].box.width"),
            (json!({}), json!({"source": {"backup": {"kind": "image", "url": "b.png"}}}), "inputs[1].source.backup"),
        ] {
            assert_eq!(mix(2, more, of_last).check().unwrap_err().field, field);
        }
        assert_eq!(mix(17, json!({}), json!({})).check().unwrap_err().field, "inputs");
    }
}
