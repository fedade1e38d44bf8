//! An RTMP connection after its handshake. It answers the protocol's own messages and counts what it writes.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt, ReadBuf};

use super::buffers;
use crate::media::fault::Fault;
use crate::media::formats::amf::Amf;
use crate::media::formats::chunk::{ChunkReader, ChunkWriter, SET_CHUNK_SIZE};
use crate::media::formats::flv::{self, FileReader, Tag};
use crate::media::output::{Progress, STALL_DEADLINE};
use crate::media::work::within;
use crate::net::Socket;

const ACKNOWLEDGEMENT: u8 = 3;
pub const USER_CONTROL: u8 = 4;
pub const WINDOW_SIZE: u8 = 5;
const DATA_AMF3: u8 = 15;
const COMMAND_AMF3: u8 = 17;
const COMMAND: u8 = 20;
const AGGREGATE: u8 = 22;

const VERSION: u8 = 3;
const HANDSHAKE_BYTES: usize = 1536;
const CHUNK_BYTES: u32 = 4096;
/// Before media starts, and for a peer that should send none.
const MAX_COMMAND_BYTES: usize = 64 << 10;
const MAX_TRANSCRIPT_BYTES: usize = 256 << 10;
const MAX_MEDIA_BYTES: usize = 32 << 20;
const GREETING_READ_BYTES: usize = 2048;

pub enum Incoming {
    Media(Tag),
    Command(Command),
    /// The peer has no more of the stream to send.
    StreamEnd,
}

pub struct Command(Vec<Amf>);

impl Command {
    pub fn name(&self) -> &str {
        self.value(0).text()
    }

    pub fn transaction(&self) -> f64 {
        self.value(1).number().unwrap_or(0.0)
    }

    pub fn object(&self) -> &Amf {
        self.value(2)
    }

    pub fn argument(&self) -> &Amf {
        self.value(3)
    }

    fn value(&self, at: usize) -> &Amf {
        self.0.get(at).unwrap_or(&Amf::Null)
    }
}

pub struct Connection {
    socket: Box<dyn Socket>,
    input: BytesMut,
    /// Once media flows, all of a read is taken apart at once, so that `input` holds at most part of a header.
    messages: Option<VecDeque<Result<Tag, &'static str>>>,
    output: BytesMut,
    reader: ChunkReader,
    writer: ChunkWriter,
    /// The rest of an aggregate message, and what to add to its times.
    aggregate: Option<(FileReader, u32)>,
    received: u64,
    acknowledged: u64,
    window: u64,
    progress: Arc<Progress>,
    /// What a client has sent to us, until its media begins.
    transcript: Option<Vec<u8>>,
    /// While a transcript is read again, whose answers have been sent already.
    is_replaying: bool,
}

impl Connection {
    fn new(socket: Box<dyn Socket>, progress: Arc<Progress>) -> Self {
        Self {
            socket,
            input: BytesMut::new(),
            messages: None,
            output: BytesMut::new(),
            reader: ChunkReader::new(MAX_COMMAND_BYTES),
            writer: ChunkWriter::default(),
            aggregate: None,
            received: 0,
            acknowledged: 0,
            window: 2_500_000,
            progress,
            transcript: None,
            is_replaying: false,
        }
    }

    pub async fn as_client(socket: Box<dyn Socket>, progress: Arc<Progress>) -> Result<Self, Fault> {
        let mut connection = Self::new(socket, progress);
        connection.greet();
        connection.flush().await?;
        connection.echo_greeting(false).await?;
        Ok(connection)
    }

    pub async fn as_server(socket: Box<dyn Socket>) -> Result<Self, Fault> {
        let mut connection = Self::new(socket, Arc::default());
        connection.transcript = Some(Vec::new());
        connection.echo_greeting(true).await?;
        Ok(connection)
    }

    /// Reads another process's transcript as if it came now, and writes nothing until [`Connection::end_replay`].
    pub async fn replaying(socket: Box<dyn Socket>, transcript: &[u8]) -> Result<Self, Fault> {
        let mut connection = Self::new(socket, Arc::default());
        (connection.input, connection.received) = (transcript.into(), transcript.len() as u64);
        connection.is_replaying = true;
        connection.echo_greeting(true).await?;
        Ok(connection)
    }

    pub fn end_replay(&mut self) {
        self.output.clear();
        self.is_replaying = false;
    }

    pub async fn into_transcript(mut self) -> Result<Vec<u8>, Fault> {
        self.flush().await?;
        Ok(self.transcript.unwrap_or_default())
    }

    /// The plain handshake: a version of zero tells the peer not to look for a digest.
    fn greet(&mut self) {
        self.output.extend_from_slice(&[VERSION, 0, 0, 0, 0, 0, 0, 0, 0]);
        self.output.extend((8..HANDSHAKE_BYTES).map(|at| (at * 151 % 251) as u8));
    }

    async fn echo_greeting(&mut self, greet_first: bool) -> Result<(), Fault> {
        self.fill_to(1).await?;
        if self.input.get_u8() != VERSION {
            return Err("the peer does not speak RTMP; check the port, and whether it needs rtmps://".into());
        }
        self.fill_to(HANDSHAKE_BYTES).await?;
        if greet_first {
            self.greet();
        }
        self.output.extend_from_slice(&self.input.split_to(HANDSHAKE_BYTES));
        self.flush().await?;
        self.fill_to(HANDSHAKE_BYTES).await?;
        self.input.advance(HANDSHAKE_BYTES);
        self.control(SET_CHUNK_SIZE, &CHUNK_BYTES.to_be_bytes());
        self.writer.chunk_bytes = CHUNK_BYTES as usize;
        Ok(())
    }

    pub fn expect_media(&mut self) {
        self.reader.most_pending_bytes = MAX_MEDIA_BYTES;
        self.messages.get_or_insert_default();
        self.transcript = None;
    }

    pub fn control(&mut self, kind: u8, body: &[u8]) {
        self.queue((kind, 0), 0, [body, &[]]);
    }

    pub fn command(&mut self, stream: u32, name: &str, transaction: f64, values: &[Amf]) {
        self.queue(
            (COMMAND, stream),
            0,
            [&Amf::encode(&[name.into(), Amf::Number(transaction)]), &Amf::encode(values)],
        );
    }

    pub fn queue(&mut self, kind_and_stream: (u8, u32), time_ms: u32, parts: [&[u8]; 2]) {
        buffers::borrow(&mut self.output);
        self.writer.write(&mut self.output, kind_and_stream, time_ms, parts);
    }

    pub fn discard_output(&mut self) {
        self.output.clear();
    }

    /// Writes what is queued. Safe to cancel.
    pub async fn flush(&mut self) -> Result<(), Fault> {
        const STALLED: &str = "the peer stopped reading: it took nothing";
        if self.is_replaying {
            self.output.clear();
        }
        while !self.output.is_empty() {
            let write = async { self.socket.write(&self.output).await.map_err(lost) };
            let written @ 1.. = within(STALL_DEADLINE, STALLED, write).await? else { return Err(closed()) };
            if written == self.output.len() {
                // The next frames then go where these were, which is still in the core's cache.
                self.output.clear();
            } else {
                self.output.advance(written);
            }
            self.progress.add_bytes(written);
        }
        buffers::give_back(&mut self.output);
        within(STALL_DEADLINE, STALLED, async { self.socket.flush().await.map_err(lost) }).await
    }

    /// Safe to cancel.
    pub async fn receive(&mut self) -> Result<Incoming, Fault> {
        loop {
            if let Some((tags, shift_ms)) = &mut self.aggregate {
                match tags.next_tag()? {
                    Some(tag) => {
                        return Ok(Incoming::Media(Tag { time_ms: tag.time_ms.wrapping_add(*shift_ms), ..tag }));
                    }
                    None => self.aggregate = None,
                }
            }
            let waiting = self.messages.as_mut().and_then(VecDeque::pop_front);
            let Some(message) =
                waiting.map_or_else(|| self.reader.read(&mut self.input), |message| message.map(Some))?
            else {
                if self.received - self.acknowledged >= self.window / 2 {
                    self.acknowledged = self.received;
                    self.control(ACKNOWLEDGEMENT, &(self.received as u32).to_be_bytes());
                }
                if !self.output.is_empty() {
                    self.flush().await?;
                }
                match self.messages {
                    Some(_) => std::future::poll_fn(|context| self.poll_media(context)).await?,
                    None => self.fill_to(self.input.len() + 1).await?,
                }
                continue;
            };
            match (message.kind, &message.body[..]) {
                (flv::AUDIO | flv::VIDEO | flv::SCRIPT, _) => return Ok(Incoming::Media(message)),
                (DATA_AMF3, [0, ..]) => {
                    return Ok(Incoming::Media(Tag { kind: flv::SCRIPT, body: message.body.slice(1..), ..message }));
                }
                (COMMAND, body) | (COMMAND_AMF3, [0, body @ ..]) => {
                    return Ok(Incoming::Command(Command(Amf::decode(body))));
                }
                (USER_CONTROL, [0, 1, ..]) => return Ok(Incoming::StreamEnd),
                (USER_CONTROL, [0, 6, ping @ ..]) => self.control(USER_CONTROL, &[&[0, 7], ping].concat()),
                (WINDOW_SIZE, &[a, b, c, d]) => self.window = u32::from_be_bytes([a, b, c, d]).max(8192).into(),
                (AGGREGATE, body @ &[_, _, _, _, a, b, c, high, ..]) => {
                    let shift_ms = message.time_ms.wrapping_sub(u32::from_be_bytes([high, a, b, c]));
                    self.aggregate = Some((FileReader::headless(body), shift_ms));
                }
                _ => {}
            }
        }
    }

    fn poll_media(&mut self, context: &mut Context) -> Poll<Result<(), Fault>> {
        buffers::with_room_to_read(|room| {
            let mut room = ReadBuf::new(room);
            room.put_slice(&self.input);
            ready!(Pin::new(&mut self.socket).poll_read(context, &mut room)).map_err(lost)?;
            let count @ 1.. = room.filled().len() - self.input.len() else { return Poll::Ready(Err(closed())) };
            self.received += count as u64;
            let (mut rest, messages) = (room.filled(), self.messages.get_or_insert_default());
            while let Some(message) = self.reader.read_from(&mut rest).transpose() {
                if messages.push_back_mut(message).is_err() {
                    return Poll::Ready(Ok(()));
                }
            }
            self.input = BytesMut::from(rest);
            Poll::Ready(Ok(()))
        })
    }

    async fn fill_to(&mut self, wanted: usize) -> Result<(), Fault> {
        while self.input.len() < wanted {
            self.input.reserve(GREETING_READ_BYTES);
            let count @ 1.. = self.socket.read_buf(&mut self.input).await.map_err(lost)? else { return Err(closed()) };
            self.received += count as u64;
            if let Some(transcript) = &mut self.transcript {
                transcript.extend_from_slice(&self.input[self.input.len() - count..]);
                if transcript.len() > MAX_TRANSCRIPT_BYTES {
                    return Err(format!("it sent over {} KiB without publishing", MAX_TRANSCRIPT_BYTES >> 10).into());
                }
            }
        }
        Ok(())
    }

    /// Sends what is queued and lets the peer read it all: closing with unread input would reset the connection.
    pub async fn close(mut self, patience: Duration) {
        let linger = async {
            self.flush().await?;
            self.socket.shutdown().await?;
            Ok::<_, Fault>(tokio::io::copy(&mut self.socket, &mut tokio::io::sink()).await?)
        };
        let _ = tokio::time::timeout(patience, linger).await;
    }
}

fn closed() -> Fault {
    Fault::new("the peer closed the connection")
}

fn lost(error: std::io::Error) -> Fault {
    Fault::from(error).of("the connection was lost")
}
