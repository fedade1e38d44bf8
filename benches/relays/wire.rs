//! Just enough RTMP to serve a stream, take one and play one.

use std::io;

use bytes::BytesMut;
use relaymeter::media::flv::Tag;
use relaymeter::media::rtmp::amf::Amf;
use relaymeter::media::rtmp::chunk::{ChunkReader, ChunkWriter, SET_CHUNK_SIZE};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

pub const MEDIA_STREAM: u32 = 1;
const COMMAND: u8 = 20;
const HANDSHAKE_BYTES: usize = 1536;
/// What OBS and nginx-rtmp use.
const CHUNK_BYTES: u32 = 4096;

pub struct Wire {
    socket: TcpStream,
    reader: ChunkReader,
    writer: ChunkWriter,
    input: BytesMut,
    output: BytesMut,
}

impl Wire {
    /// Either end: the plain handshake is the same for both.
    pub async fn greet(mut socket: TcpStream) -> io::Result<Self> {
        socket.set_nodelay(true)?;
        let mut greeting = [0; 1 + HANDSHAKE_BYTES];
        greeting[0] = 3;
        socket.write_all(&greeting).await?;
        socket.read_exact(&mut greeting).await?;
        socket.write_all(&greeting[1..]).await?;
        socket.read_exact(&mut greeting[1..]).await?;
        let (reader, writer) = (ChunkReader::new(32 << 20), ChunkWriter::default());
        let mut wire = Self { socket, reader, writer, input: BytesMut::new(), output: BytesMut::new() };
        wire.send((SET_CHUNK_SIZE, 0), 0, [&CHUNK_BYTES.to_be_bytes(), &[]]).await?;
        wire.writer.chunk_bytes = CHUNK_BYTES as usize;
        Ok(wire)
    }

    pub async fn send(&mut self, kind_and_stream: (u8, u32), time_ms: u32, parts: [&[u8]; 2]) -> io::Result<()> {
        self.queue(kind_and_stream, time_ms, parts);
        self.flush().await
    }

    pub fn queue(&mut self, kind_and_stream: (u8, u32), time_ms: u32, parts: [&[u8]; 2]) {
        self.writer.write(&mut self.output, kind_and_stream, time_ms, parts);
    }

    pub async fn flush(&mut self) -> io::Result<()> {
        self.socket.write_all_buf(&mut self.output).await
    }

    pub async fn command(&mut self, stream: u32, values: &[Amf]) -> io::Result<()> {
        self.send((COMMAND, stream), 0, [&Amf::encode(values), &[]]).await
    }

    pub async fn receive(&mut self) -> io::Result<Tag> {
        loop {
            if let Some(message) = self.reader.read(&mut self.input).map_err(io::Error::other)? {
                return Ok(message);
            }
            self.input.reserve(64 << 10);
            if self.socket.read_buf(&mut self.input).await? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
    }

    /// A name, a transaction, an object and an argument. What the peer left out is null.
    pub async fn receive_command(&mut self) -> io::Result<[Amf; 4]> {
        loop {
            let message = self.receive().await?;
            if message.kind == COMMAND {
                let mut values = Amf::decode(&message.body).into_iter();
                return Ok(std::array::from_fn(|_| values.next().unwrap_or(Amf::Null)));
            }
        }
    }
}
