//! An RTMP publisher that sends its tags at once, and ends as it is told.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use bytes::BytesMut;
use relaymeter::media::flv::Tag;
use relaymeter::media::rtmp::amf::Amf;
use relaymeter::media::rtmp::chunk::{ChunkReader, ChunkWriter};

const COMMAND: u8 = 20;

pub struct Encoder {
    socket: TcpStream,
    writer: ChunkWriter,
    reader: ChunkReader,
    input: BytesMut,
}

impl Encoder {
    pub fn publish(address: &str, key: &str) -> Self {
        Self::publish_in(address, "live", key)
    }

    /// Waits for the answer to each command, as hardware encoders do.
    pub fn publish_in(address: &str, app: &str, key: &str) -> Self {
        let mut socket = TcpStream::connect(address).unwrap();
        socket.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
        let mut greeting = [3; 1 + 2 * 1536];
        socket.write_all(&greeting[..1537]).unwrap();
        socket.read_exact(&mut greeting).unwrap();
        socket.write_all(&greeting[1..1537]).unwrap();
        let (reader, input) = (ChunkReader::new(1 << 20), BytesMut::new());
        let mut encoder = Self { socket, writer: ChunkWriter::default(), reader, input };
        let named = [Amf::Null, key.into()];
        encoder.call("connect", &[Amf::object([("app", app.into())])], "_result");
        encoder.call("releaseStream", &named, "_result");
        encoder.call("FCPublish", &named, "onFCPublish");
        encoder.await_answer("_result");
        encoder.call("_checkbw", &[Amf::Null], "_result");
        encoder.call("createStream", &[Amf::Null], "_result");
        let status = encoder.call("publish", &named, "onStatus");
        assert_eq!(status[3].field("code").text(), "NetStream.Publish.Start", "{app} {key}");
        encoder
    }

    fn call(&mut self, name: &str, values: &[Amf], answer: &str) -> Vec<Amf> {
        self.command(name, values);
        self.await_answer(answer)
    }

    /// It must be the next command, so that none is sent twice.
    fn await_answer(&mut self, name: &str) -> Vec<Amf> {
        loop {
            while let Some(message) = self.reader.read(&mut self.input).unwrap() {
                if message.kind == COMMAND {
                    let answer = Amf::decode(&message.body);
                    assert_eq!(answer[0].text(), name);
                    return answer;
                }
            }
            let mut buffer = [0; 1024];
            let count @ 1.. = self.socket.read(&mut buffer).unwrap() else { panic!("the server hung up") };
            self.input.extend_from_slice(&buffer[..count]);
        }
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
