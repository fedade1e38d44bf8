//! What a server sends on an RTSP connection: replies, requests of its own, and packets in between.

use bytes::{Buf, Bytes, BytesMut};

use crate::media::fault::Fault;

const MAX_HEAD_BYTES: usize = 16 << 10;
const MAX_BODY_BYTES: usize = 64 << 10;
const MAX_HEADERS: usize = 64;
const NOT_RTSP: &str = "the server does not speak RTSP";

pub enum Message {
    Reply(Reply),
    /// With its `CSeq`.
    Request(Option<u32>),
    Packet {
        channel: u8,
        data: Bytes,
    },
}

pub struct Reply {
    pub status: u16,
    pub phrase: String,
    headers: Vec<(String, String)>,
    pub body: Bytes,
}

impl Reply {
    pub fn headers<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a str> {
        self.headers.iter().filter(move |(known, _)| known.eq_ignore_ascii_case(name)).map(|(_, value)| value.as_str())
    }

    pub fn header<'a>(&'a self, name: &'a str) -> Option<&'a str> {
        self.headers(name).next()
    }

    pub fn sequence(&self) -> Option<u32> {
        self.header("CSeq")?.parse().ok()
    }
}

/// The value of `name` in a list such as `RTP/AVP;unicast;server_port=8000-8001`.
pub fn parameter<'a>(list: &'a str, name: &str) -> Option<&'a str> {
    let mut pairs = list.split(';').filter_map(|pair| pair.split_once('='));
    pairs.find(|(known, _)| known.trim().eq_ignore_ascii_case(name)).map(|(_, value)| value.trim())
}

/// A parameter such as `0-1`, for RTP and RTCP. A single number leaves the next to RTCP.
pub fn pair(list: &str, name: &str) -> Option<[u16; 2]> {
    let mut numbers = parameter(list, name)?.split('-').map(|number| number.parse::<u16>().ok());
    let first = numbers.next()??;
    Some([first, numbers.next().flatten().or(first.checked_add(1))?])
}

pub fn put_packet(out: &mut Vec<u8>, channel: u8, data: &[u8]) {
    out.extend([b'$', channel]);
    out.extend((data.len() as u16).to_be_bytes());
    out.extend(data);
}

/// Takes the first message from `buffer`, if all of it is there.
pub fn take(buffer: &mut BytesMut) -> Result<Option<Message>, Fault> {
    // Some cameras end a body with a line break that they have not counted.
    buffer.advance(buffer.iter().take_while(|byte| matches!(byte, b'\r' | b'\n')).count());
    match buffer[..] {
        [b'$', channel, high, low, ref rest @ ..] => {
            let length = usize::from(u16::from_be_bytes([high, low]));
            let is_whole = rest.len() >= length;
            Ok(is_whole.then(|| Message::Packet { channel, data: buffer.split_to(4 + length).freeze().slice(4..) }))
        }
        [] | [b'$', ..] => Ok(None),
        [b'A'..=b'Z', ..] => take_text(buffer),
        _ => Err(NOT_RTSP.into()),
    }
}

fn take_text(buffer: &mut BytesMut) -> Result<Option<Message>, Fault> {
    let incomplete = if buffer.len() < MAX_HEAD_BYTES { Ok(None) } else { Err(NOT_RTSP.into()) };
    let Some(line_end) = buffer.iter().position(|byte| *byte == b'\n') else { return incomplete };
    let line = String::from_utf8_lossy(&buffer[..line_end]).trim().to_owned();
    if !line.contains("RTSP/") {
        return Err(NOT_RTSP.into());
    }
    let mut slots = [httparse::EMPTY_HEADER; MAX_HEADERS];
    let parsed = httparse::parse_headers(&buffer[line_end + 1..], &mut slots);
    let httparse::Status::Complete((length, headers)) = parsed.map_err(|error| format!("a bad RTSP reply: {error}"))?
    else {
        return incomplete;
    };
    let text = |bytes| String::from_utf8_lossy(bytes).trim().to_owned();
    let headers = headers.iter().map(|header| (header.name.to_owned(), text(header.value))).collect();
    let mut words = line.splitn(3, ' ').skip(1);
    let status = words.next().and_then(|status| status.parse().ok()).unwrap_or(0);
    let mut reply = Reply { status, phrase: words.next().unwrap_or_default().to_owned(), headers, body: Bytes::new() };
    let body_length = reply.header("Content-Length").and_then(|length| length.parse().ok()).unwrap_or(0);
    if body_length > MAX_BODY_BYTES {
        return Err(format!("an RTSP reply is over {} KiB", MAX_BODY_BYTES >> 10).into());
    }
    let head_length = line_end + 1 + length;
    if buffer.len() < head_length + body_length {
        return Ok(None);
    }
    reply.body = buffer.split_to(head_length + body_length).freeze().slice(head_length..);
    Ok(Some(if line.starts_with("RTSP/") { Message::Reply(reply) } else { Message::Request(reply.sequence()) }))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn messages_are_told_apart_however_the_bytes_arrive() {
        let bytes = b"RTSP/1.0 200 OK\ncseq: 2\nContent-Length: 3\n\nv=0\r\n$\x01\x00\x02hiOPTIONS * RTSP/1.0\r\nCSeq: 9\r\n\r\n";
        let (mut buffer, mut seen) = (BytesMut::new(), Vec::new());
        for byte in bytes {
            buffer.extend([byte]);
            seen.extend(take(&mut buffer).unwrap().map(|message| match message {
                Message::Reply(reply) => format!("{} {:?} {:?}", reply.status, reply.sequence(), reply.body),
                Message::Request(sequence) => format!("request {sequence:?}"),
                Message::Packet { channel, data } => format!("{channel} {data:?}"),
            }));
        }
        assert_eq!(seen, ["200 Some(2) b\"v=0\"", "1 b\"hi\"", "request Some(9)"]);
    }

    #[test]
    fn another_protocol_and_an_endless_reply_are_refused() {
        let endless = format!("RTSP/1.0 200 OK\r\nX: {}", "x".repeat(MAX_HEAD_BYTES));
        for bytes in
            ["HTTP/1.1 400 Bad Request\r\n", "\x15\x03", "RTSP/1.0 200\r\nContent-Length: 99999\r\n\r\n", &endless]
        {
            assert!(take(&mut bytes.into()).is_err(), "{bytes}");
        }
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(2000))]

        #[test]
        fn any_message_uses_up_bytes(text in "(RTSP/1.0 |\\$|\r\n|\n|Content-Length: |[0-9]|:| |\\PC){0,20}") {
            let mut buffer = BytesMut::from(text.as_str());
            if let Ok(Some(_)) = take(&mut buffer) {
                prop_assert!(buffer.len() < text.len());
            }
        }
    }
}
