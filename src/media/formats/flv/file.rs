//! The framing of tags in a file or an HTTP body.

use bytes::{Buf, BufMut, BytesMut};

use super::{AUDIO, SCRIPT, Tag, VIDEO};

const HEADER_BYTES: usize = 9;
const TAG_HEADER_BYTES: usize = 11;
/// Each tag is followed by its own size, and so is the file's header.
const TRAILER_BYTES: usize = 4;

#[derive(Default)]
pub struct FileReader {
    input: BytesMut,
    past_header: bool,
}

impl FileReader {
    /// Starts at the first tag, as the body of an RTMP aggregate message does.
    pub fn headless(bytes: &[u8]) -> Self {
        Self { input: bytes.into(), past_header: true }
    }

    pub fn feed(&mut self, bytes: &[u8]) {
        self.input.extend_from_slice(bytes);
    }

    /// `None` until a whole tag has been fed.
    pub fn next_tag(&mut self) -> Result<Option<Tag>, &'static str> {
        if !self.past_header {
            let Some(mut header) = self.input.get(5..HEADER_BYTES) else { return Ok(None) };
            let skip = header.get_u32() as usize + TRAILER_BYTES;
            if !self.input.starts_with(b"FLV") || !(HEADER_BYTES + TRAILER_BYTES..1024).contains(&skip) {
                return Err("the FLV header is damaged");
            }
            if self.input.len() < skip {
                return Ok(None);
            }
            self.input.advance(skip);
            self.past_header = true;
        }
        let Some(mut header) = self.input.get(..TAG_HEADER_BYTES) else { return Ok(None) };
        let (kind, size) = (header.get_u8(), header.get_uint(3) as usize);
        let time_ms = header.get_u32().rotate_right(8);
        if ![AUDIO, VIDEO, SCRIPT, 15].contains(&kind) {
            return Err("the FLV stream is damaged or encrypted");
        }
        if self.input.len() < TAG_HEADER_BYTES + size + TRAILER_BYTES {
            return Ok(None);
        }
        // Copied, so that one queued frame does not keep a whole read buffer alive.
        let body = bytes::Bytes::copy_from_slice(&self.input[TAG_HEADER_BYTES..TAG_HEADER_BYTES + size]);
        self.input.advance(TAG_HEADER_BYTES + size + TRAILER_BYTES);
        Ok(Some(Tag { kind, time_ms, body }))
    }
}

pub fn file_header(has_video: bool, has_audio: bool) -> [u8; 13] {
    [b'F', b'L', b'V', 1, u8::from(has_video) | u8::from(has_audio) << 2, 0, 0, 0, 9, 0, 0, 0, 0]
}

pub fn write_file_tag(output: &mut BytesMut, kind: u8, time_ms: u32, parts: [&[u8]; 2]) {
    let size = parts[0].len() + parts[1].len();
    output.put_u8(kind);
    output.put_uint(size as u64, 3);
    output.put_u32(time_ms.rotate_left(8));
    output.put_uint(0, 3);
    parts.into_iter().for_each(|part| output.put_slice(part));
    output.put_u32((TAG_HEADER_BYTES + size) as u32);
}
