//! What a mix's feed and its codec process say to each other.

use serde::{Deserialize, Serialize};

use crate::media::child::{Failure, FrameHead};
use crate::media::stills::ImageInfo;
use crate::stream::{Area, Transcode};

#[derive(Serialize, Deserialize)]
pub enum Order {
    /// The first, with the name of the encoder's element.
    Start(Transcode, String),
    Arrange(Scene),
    /// With the image's bytes.
    Background(Option<ImageInfo>),
    /// Of the stream with this number.
    Frame(u64, FrameHead),
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Scene {
    pub color: [u8; 3],
    /// From the bottom up. A stream that none of them has is dropped.
    pub tiles: Vec<Tile>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Tile {
    /// An input has a new number whenever its stream starts afresh.
    pub stream: u64,
    pub name: String,
    pub label: Option<String>,
    pub area: Option<Area>,
    pub volume: f64,
}

#[derive(Serialize, Deserialize)]
pub enum News {
    Frame(FrameHead),
    Warning(String),
    Failed(Failure),
}
