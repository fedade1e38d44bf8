//! The header of a VP8 keyframe. GStreamer has no parser for it.

/// `None` unless this is a keyframe.
pub fn size(frame: &[u8]) -> Option<(u32, u32)> {
    let [tag, _, _, 0x9d, 0x01, 0x2a, w0, w1, h0, h1, ..] = *frame else { return None };
    // The top two bits ask for scaling.
    let [width, height] = [[w0, w1], [h0, h1]].map(|side| u32::from(u16::from_le_bytes(side) & 0x3fff));
    (tag & 1 == 0 && width > 0 && height > 0).then_some((width, height))
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_a_whole_keyframe_header_has_a_size() {
        let header = |tag| [tag, 0, 0, 0x9d, 0x01, 0x2a, 0x80, 0x42, 0x68, 0x01];
        assert_eq!(super::size(&header(0x10)), Some((640, 360)));
        assert_eq!((super::size(&header(0x11)), super::size(&header(0x10)[..9])), (None, None));
    }
}
