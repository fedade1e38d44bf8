//! What a peer sends after the handshake: chunks, and the AMF inside their messages.

#![no_main]

use bytes::BytesMut;
use relaymeter::media::rtmp::amf::Amf;
use relaymeter::media::rtmp::chunk::ChunkReader;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((piece_bytes, wire)) = data.split_first() else { return };
    Amf::decode(wire);
    let (mut reader, mut input, mut read_bytes) = (ChunkReader::new(1 << 20), BytesMut::new(), 0);
    for piece in wire.chunks(usize::from(*piece_bytes) + 1) {
        input.extend_from_slice(piece);
        while let Some(message) = reader.read(&mut input).transpose() {
            let Ok(message) = message else { return };
            read_bytes += message.body.len();
            assert!(read_bytes <= wire.len());
            Amf::decode(&message.body);
        }
    }
});
