//! An RTMP publisher that sends its tags at once, and ends as it is told.

use std::io::{Read, Write};
use std::net::TcpStream;

use bytes::BytesMut;
use relaymeter::media::flv::Tag;
use relaymeter::media::rtmp::amf::Amf;
use relaymeter::media::rtmp::chunk::ChunkWriter;

const COMMAND: u8 = 20;

pub struct Encoder {
    socket: TcpStream,
    writer: ChunkWriter,
}

impl Encoder {
    pub fn publish(address: &str, key: &str) -> Self {
        let mut socket = TcpStream::connect(address).unwrap();
        let mut greeting = [3; 1 + 2 * 1536];
        socket.write_all(&greeting[..1537]).unwrap();
        socket.read_exact(&mut greeting).unwrap();
        socket.write_all(&greeting[1..1537]).unwrap();
        let mut encoder = Self { socket, writer: ChunkWriter::default() };
        encoder.command("connect", &[Amf::object([("app", "live".into())])]);
        encoder.command("createStream", &[Amf::Null]);
        encoder.command("publish", &[Amf::Null, key.into()]);
        let (mut answers, mut buffer) = (Vec::new(), [0; 1024]);
        while !answers.ends_with(b"publishing\0\0\x09") {
            let count @ 1.. = encoder.socket.read(&mut buffer).unwrap() else { panic!("the publish was refused") };
            answers.extend(&buffer[..count]);
        }
        encoder
    }

    pub fn command(&mut self, name: &str, values: &[Amf]) {
        let body = Amf::encode(&[&[name.into(), Amf::Number(1.0)], values].concat()).freeze();
        self.send(&[Tag { kind: COMMAND, time_ms: 0, body }]);
    }

    pub fn send(&mut self, tags: &[Tag]) {
        let mut output = BytesMut::new();
        tags.iter().for_each(|tag| self.writer.write(&mut output, (tag.kind, 1), tag.time_ms, [&tag.body, &[]]));
        self.socket.write_all(&output).unwrap();
    }
}
