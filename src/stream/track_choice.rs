//! Which of a source's programs and tracks are relayed.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Kind;

/// Tracks are numbered within their kind, from 0. A warning lists those that a source has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct TrackChoice {
    /// For MPEG-TS: the program's own number. The first program with video unless set.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub program: Option<u16>,
    /// The first unless set.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub video: Option<u8>,
    /// The first that can be played unless set, or for HLS the default one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub audio: Option<u8>,
}

impl TrackChoice {
    pub(crate) fn is_default(&self) -> bool {
        *self == Self::default()
    }

    pub(crate) fn of(self, kind: Kind) -> Option<u8> {
        match kind {
            Kind::Video => self.video,
            Kind::Audio => self.audio,
        }
    }
}
