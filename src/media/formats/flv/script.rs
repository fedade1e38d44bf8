//! Data tags: a stream's description, a server's own notices, and the timed messages that belong to the show.

use bytes::{Buf, Bytes};

use super::{SCRIPT, Tag};

const AMF_TEXT: u8 = 2;
/// About one connection or one file, and so untrue of what we send.
const NOTICES: [&[u8]; 6] =
    [b"|RtmpSampleAccess", b"onStatus", b"onPlayStatus", b"@clearDataFrame", b"onLastSecond", b"onXMPData"];

pub enum Script {
    Metadata,
    /// A caption, a cue point or the like, as it is sent on.
    Message(Bytes),
}

/// `None` for a notice, and for any other kind of tag.
pub fn read(tag: &Tag) -> Option<Script> {
    let mut body = (tag.kind == SCRIPT).then(|| tag.body.clone())?;
    // It asks the first server to keep the message for latecomers, and many take whatever follows it for metadata.
    if let name @ b"@setDataFrame" = name_of(&body)? {
        body.advance(3 + name.len());
    }
    match name_of(&body) {
        Some(b"onMetaData") | None => Some(Script::Metadata),
        Some(name) if NOTICES.contains(&name) => None,
        Some(_) => Some(Script::Message(body)),
    }
}

fn name_of(body: &[u8]) -> Option<&[u8]> {
    let [AMF_TEXT, high, low, rest @ ..] = body else { return None };
    rest.get(..usize::from(u16::from_be_bytes([*high, *low])))
}
