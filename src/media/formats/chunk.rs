//! RTMP's chunk layer: messages cut into pieces that several streams can interleave.

use bytes::{Buf, BufMut, BytesMut};

use super::flv::Tag;

pub const SET_CHUNK_SIZE: u8 = 1;
const ABORT: u8 = 2;
const INITIAL_CHUNK_BYTES: usize = 128;
/// A time field with this value says that the real one follows in four bytes.
const EXTENDED: u32 = 0xff_ffff;
const MAX_CHUNK_STREAMS: usize = 64;

pub struct ChunkReader {
    chunk_bytes: usize,
    /// The most that unfinished messages may announce between them.
    pub most_pending_bytes: usize,
    streams: Vec<ChunkStream>,
    /// The stream whose chunk is being read, and how much of the chunk is still to come.
    reading: Option<(usize, usize)>,
}

#[derive(Default)]
struct ChunkStream {
    id: u32,
    header: Header,
    body: Vec<u8>,
}

#[derive(Clone, Copy, Default)]
struct Header {
    time_ms: u32,
    delta_ms: u32,
    extended: bool,
    length: usize,
    kind: u8,
}

impl ChunkReader {
    pub fn new(most_pending_bytes: usize) -> Self {
        Self { chunk_bytes: INITIAL_CHUNK_BYTES, most_pending_bytes, streams: Vec::new(), reading: None }
    }

    /// Consumes `input` up to the end of the next message. `None` means that more is needed.
    pub fn read(&mut self, input: &mut BytesMut) -> Result<Option<Tag>, &'static str> {
        let mut rest = &input[..];
        let message = self.read_from(&mut rest);
        input.advance(input.len() - rest.len());
        message
    }

    pub(crate) fn read_from(&mut self, input: &mut &[u8]) -> Result<Option<Tag>, &'static str> {
        loop {
            let (at, left) = match self.reading {
                Some(reading) => reading,
                None => match self.read_header(input)? {
                    Some(reading) => reading,
                    None => return Ok(None),
                },
            };
            let stream = &mut self.streams[at];
            let available = left.min(input.len());
            stream.body.extend_from_slice(&input[..available]);
            input.advance(available);
            self.reading = if available < left { Some((at, left - available)) } else { None };
            if self.reading.is_some() {
                return Ok(None);
            }
            if stream.body.len() < stream.header.length {
                continue;
            }
            let message = Tag {
                kind: stream.header.kind,
                time_ms: stream.header.time_ms,
                body: std::mem::take(&mut stream.body).into(),
            };
            match (message.kind, (&message.body[..]).try_get_u32()) {
                (SET_CHUNK_SIZE, Ok(size @ 1..)) => self.chunk_bytes = size as usize,
                (SET_CHUNK_SIZE, _) => return Err("the peer set an impossible RTMP chunk size"),
                (ABORT, Ok(id)) => {
                    self.streams.iter_mut().filter(|stream| stream.id == id).for_each(|stream| stream.body = Vec::new())
                }
                _ => return Ok(Some(message)),
            }
        }
    }

    fn read_header(&mut self, input: &mut &[u8]) -> Result<Option<(usize, usize)>, &'static str> {
        let mut rest = *input;
        let Some((form, id)) = read_basic_header(&mut rest) else { return Ok(None) };
        let at = match self.streams.iter().position(|stream| stream.id == id) {
            Some(at) => at,
            None if self.streams.len() >= MAX_CHUNK_STREAMS => {
                return Err("the peer opened too many RTMP chunk streams");
            }
            None => {
                self.streams.push(ChunkStream { id, ..ChunkStream::default() });
                self.streams.len() - 1
            }
        };
        let continues = !self.streams[at].body.is_empty();
        let Some(header) = self.streams[at].header.next(form, continues, &mut rest) else { return Ok(None) };
        *input = rest;
        if !continues {
            let pending: usize = self.streams.iter().map(|stream| stream.body.capacity()).sum();
            if pending + header.length > self.most_pending_bytes {
                return Err("the peer sent an RTMP message that is too large");
            }
            self.streams[at].body.reserve_exact(header.length);
        } else if header.length != self.streams[at].header.length {
            return Err("the peer changed an RTMP message's length in the middle of it");
        }
        let stream = &mut self.streams[at];
        stream.header = header;
        Ok(Some((at, self.chunk_bytes.min(header.length - stream.body.len()))))
    }
}

fn read_basic_header(input: &mut &[u8]) -> Option<(u8, u32)> {
    let first = input.try_get_u8().ok()?;
    let id = match first & 0x3f {
        0 => 64 + u32::from(input.try_get_u8().ok()?),
        1 => 64 + u32::from(input.try_get_u16_le().ok()?),
        id => id.into(),
    };
    Some((first >> 6, id))
}

impl Header {
    /// Each form leaves out more of what the stream's previous header said.
    fn next(mut self, form: u8, continues: bool, input: &mut &[u8]) -> Option<Self> {
        if form < 3 {
            self.delta_ms = input.try_get_uint(3).ok()? as u32;
            self.extended = self.delta_ms == EXTENDED;
        }
        if form < 2 {
            self.length = input.try_get_uint(3).ok()? as usize;
            self.kind = input.try_get_u8().ok()?;
        }
        if form == 0 {
            input.try_get_u32().ok()?;
        }
        if self.extended {
            let mut after = *input;
            let time = after.try_get_u32().ok()?;
            // Some peers do not repeat the extended time in the later chunks of a message.
            if !(form == 3 && continues) || time == self.delta_ms || time == self.time_ms {
                *input = after;
            }
            if !continues {
                self.delta_ms = time;
            }
        }
        if !continues {
            self.time_ms = if form == 0 { self.delta_ms } else { self.time_ms.wrapping_add(self.delta_ms) };
        }
        Some(self)
    }
}

/// Gives each kind of message its own chunk stream, and sends times as deltas once a stream has begun.
pub struct ChunkWriter {
    pub chunk_bytes: usize,
    last_media_ms: [Option<u32>; 2],
}

impl Default for ChunkWriter {
    fn default() -> Self {
        Self { chunk_bytes: INITIAL_CHUNK_BYTES, last_media_ms: [None; 2] }
    }
}

impl ChunkWriter {
    pub fn write(&mut self, output: &mut BytesMut, (kind, stream): (u8, u32), time_ms: u32, parts: [&[u8]; 2]) {
        let (id, last_ms) = match kind {
            1..=6 => (2, None),
            8 => (4, self.last_media_ms[0].replace(time_ms)),
            9 => (6, self.last_media_ms[1].replace(time_ms)),
            _ => (if stream == 0 { 3 } else { 5 }, None),
        };
        let delta_ms = last_ms.map(|last| time_ms.wrapping_sub(last)).filter(|delta| *delta < EXTENDED);
        let time_field = delta_ms.unwrap_or(time_ms);
        let mut body = parts[0].chain(parts[1]);
        output.reserve(body.remaining() + body.remaining() / self.chunk_bytes * 5 + 16);
        output.put_u8(u8::from(delta_ms.is_some()) << 6 | id);
        output.put_uint(time_field.min(EXTENDED).into(), 3);
        output.put_uint(body.remaining() as u64, 3);
        output.put_u8(kind);
        if delta_ms.is_none() {
            output.put_u32_le(stream);
        }
        loop {
            if time_field >= EXTENDED {
                output.put_u32(time_field);
            }
            output.put((&mut body).take(self.chunk_bytes));
            if !body.has_remaining() {
                return;
            }
            output.put_u8(0xc0 | id);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn read_all(mut reader: ChunkReader, wire: &[u8], piece_bytes: usize) -> Result<Vec<Tag>, &'static str> {
        let (mut input, mut messages) = (BytesMut::new(), Vec::new());
        for piece in wire.chunks(piece_bytes) {
            input.extend_from_slice(piece);
            while let Some(message) = reader.read(&mut input)? {
                messages.push(message);
            }
        }
        Ok(messages)
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(300))]

        #[test]
        fn messages_survive_any_time_and_any_split(
            start in prop_oneof![Just(0), Just(EXTENDED - 100), Just(u32::MAX - 100), any::<u32>()],
            steps in prop::collection::vec((prop::sample::select(vec![8u8, 9, 20]), 0..80u32, 0..700usize), 1..12),
            piece_bytes in 1..300usize,
        ) {
            let (mut writer, mut wire, mut time_ms) = (ChunkWriter::default(), BytesMut::new(), start);
            let sent: Vec<Tag> = steps.into_iter().map(|(kind, step, size)| {
                time_ms = time_ms.wrapping_add(step);
                let body: Vec<u8> = (0..size).map(|n| n as u8).collect();
                writer.write(&mut wire, (kind, 1), time_ms, [&body[..size / 3], &body[size / 3..]]);
                Tag { kind, time_ms, body: body.into() }
            }).collect();
            prop_assert_eq!(read_all(ChunkReader::new(1 << 20), &wire, piece_bytes), Ok(sent));
        }

        #[test]
        fn noise_never_yields_more_than_it_holds(noise in prop::collection::vec(any::<u8>(), 0..2000)) {
            let messages = read_all(ChunkReader::new(1 << 25), &noise, 100).unwrap_or_default();
            prop_assert!(messages.iter().map(|message| message.body.len()).sum::<usize>() <= noise.len());
        }
    }

    #[test]
    fn a_message_over_the_limit_is_refused_from_its_header() {
        let mut wire = BytesMut::new();
        ChunkWriter::default().write(&mut wire, (9, 1), 0, [&[], &[0; 5000]]);
        assert!(read_all(ChunkReader::new(4096), &wire[..12], 12).is_err());
    }
}
