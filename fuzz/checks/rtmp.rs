//! What a peer sends after the handshake: chunks, and the AMF inside their messages.

use bytes::BytesMut;
use relaymeter::media::rtmp::amf::Amf;
use relaymeter::media::rtmp::chunk::ChunkReader;

/// The first byte says in what pieces the rest arrives. Returns how many messages came out.
pub fn check(data: &[u8]) -> usize {
    let Some((piece_bytes, wire)) = data.split_first() else { return 0 };
    Amf::decode(wire);
    let (mut reader, mut input) = (ChunkReader::new(1 << 20), BytesMut::new());
    let (mut messages, mut read_bytes) = (0, 0);
    for piece in wire.chunks(usize::from(*piece_bytes) + 1) {
        input.extend_from_slice(piece);
        while let Some(message) = reader.read(&mut input).transpose() {
            let Ok(message) = message else { return messages };
            messages += 1;
            read_bytes += message.body.len();
            assert!(read_bytes <= wire.len());
            Amf::decode(&message.body);
        }
    }
    messages
}
