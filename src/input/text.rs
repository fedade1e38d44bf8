//! Turning the bytes of a file or a body into text.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// Decodes UTF-8 or UTF-16, with or without a byte order mark, or else Windows-1252.
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, String> {
    match decode_unicode(bytes) {
        Err(_) if is_windows_1252(bytes) => Ok(WINDOWS_1252.decode_without_bom_handling(bytes).0),
        decoded => decoded,
    }
}

/// As [`decode`] without Windows-1252, for JSON, which has no other encodings. A stray byte is named with its place.
pub(crate) fn decode_unicode(bytes: &[u8]) -> Result<Cow<'_, str>, String> {
    if bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"\xd0\xcf\x11\xe0") {
        return Err("this is a workbook or a ZIP archive, not text; save the sheet as CSV".to_owned());
    }
    if bytes.starts_with(b"\x1f\x8b") {
        return Err("this file is compressed with gzip; unpack it first".to_owned());
    }
    let (encoding, mark_length) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [1..=255, 0, ..] => (UTF_16LE, 0),
        [0, 1..=255, ..] => (UTF_16BE, 0),
        _ => (UTF_8, 0),
    });
    match encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark_length..]) {
        Some(text) if !text.contains('\0') => Ok(text),
        None if encoding == UTF_8 => Err(stray_byte(bytes)),
        _ => Err("this is not readable text; save it as UTF-8".to_owned()),
    }
}

fn stray_byte(bytes: &[u8]) -> String {
    let before = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
    let line = before.matches('\n').count() + 1;
    let column = before.chars().rev().take_while(|c| *c != '\n').count() + 1;
    let (offset, byte) = (before.len(), bytes[before.len()]);
    format!("the byte 0x{byte:02X} at offset {offset} (line {line}, column {column}) is not UTF-8; save it as UTF-8")
}

/// Text that is mostly sound UTF-8 has been damaged, and reading it as Windows-1252 would garble the sound part.
fn is_windows_1252(bytes: &[u8]) -> bool {
    let sound: usize = bytes.utf8_chunks().map(|chunk| chunk.valid().chars().filter(|c| !c.is_ascii()).count()).sum();
    let stray = bytes.utf8_chunks().filter(|chunk| !chunk.invalid().is_empty()).count();
    stray > sound && !bytes.contains(&0) && Encoding::for_bom(bytes).is_none()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn damaged_utf8_is_not_taken_for_windows_1252() {
        assert_eq!(decode(b"Z\xfcrich").unwrap(), "Zürich");
        let refusal = decode(b"a\nZ\xc3\xbcrich \xff").unwrap_err();
        assert!(refusal.starts_with("the byte 0xFF at offset 10 (line 2, column 8)"), "{refusal}");
        assert!(decode_unicode(b"Z\xfcrich").unwrap_err().starts_with("the byte 0xFC at offset 1 "));
    }
}
