//! Turning the bytes of a file or a body into text.

use std::borrow::Cow;

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// Decodes Unicode, or else the encoding that the bytes look most like.
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, String> {
    decode_as(bytes, None).map(|(text, _)| text)
}

/// Gives the encoding too. A byte order mark outranks the one that is declared.
pub(crate) fn decode_as<'a>(
    bytes: &'a [u8],
    declared: Option<&'static Encoding>,
) -> Result<(Cow<'a, str>, &'static Encoding), String> {
    if bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"\xd0\xcf\x11\xe0") {
        return Err("this is a workbook or a ZIP archive, not text; save the sheet as .xlsx or CSV".to_owned());
    }
    if bytes.starts_with(b"\x1f\x8b") {
        return Err("this file is compressed with gzip; unpack it first".to_owned());
    }
    let (encoding, mark_length) = Encoding::for_bom(bytes).unwrap_or_else(|| match bytes {
        [1..=255, 0, ..] => (UTF_16LE, 0),
        [0, 1..=255, ..] => (UTF_16BE, 0),
        _ => (declared.unwrap_or_else(|| detect(bytes)), 0),
    });
    match encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark_length..]) {
        Some(text) if !text.contains('\0') => Ok((text, encoding)),
        None if encoding == UTF_8 => Err(stray_byte(bytes)),
        None if declared.is_some() => Err(format!("this is not {} text; name its real encoding", encoding.name())),
        _ => Err("this is not readable text; save it as UTF-8".to_owned()),
    }
}

/// For JSON, which is always Unicode. A stray byte is named with its place.
pub(crate) fn decode_unicode(bytes: &[u8]) -> Result<Cow<'_, str>, String> {
    decode_as(bytes, Some(UTF_8)).map(|(text, _)| text)
}

pub(crate) fn read_encoding(label: &str) -> Result<&'static Encoding, String> {
    let encoding = Encoding::for_label_no_replacement(label.as_bytes());
    encoding.ok_or_else(|| "must be an encoding such as utf-8, gbk, shift_jis or windows-1251".to_owned())
}

fn detect(bytes: &[u8]) -> &'static Encoding {
    if str::from_utf8(bytes).is_ok() {
        return UTF_8;
    }
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(bytes, true);
    let guess = detector.guess(None, Utf8Detection::Deny);
    // Any bytes pass for such an encoding, so UTF-8 with one damaged letter would have all its others garbled.
    let sound: usize = bytes.utf8_chunks().map(|chunk| chunk.valid().chars().filter(|c| !c.is_ascii()).count()).sum();
    let stray = bytes.utf8_chunks().filter(|chunk| !chunk.invalid().is_empty()).count();
    if guess.is_single_byte() && sound >= stray { UTF_8 } else { guess }
}

fn stray_byte(bytes: &[u8]) -> String {
    let before = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
    let line = before.matches('\n').count() + 1;
    let column = before.chars().rev().take_while(|c| *c != '\n').count() + 1;
    let (offset, byte) = (before.len(), bytes[before.len()]);
    format!("the byte 0x{byte:02X} at offset {offset} (line {line}, column {column}) is not UTF-8; save it as UTF-8")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn damaged_utf8_is_not_taken_for_another_encoding() {
        assert_eq!(decode(b"Z\xfcrich").unwrap(), "Zürich");
        let refusal = decode(b"a\nZ\xc3\xbcrich \xff").unwrap_err();
        assert!(refusal.starts_with("the byte 0xFF at offset 10 (line 2, column 8)"), "{refusal}");
        assert!(decode_unicode(b"Z\xfcrich").unwrap_err().starts_with("the byte 0xFC at offset 1 "));
    }

    #[test]
    fn a_sheet_reads_in_each_usual_encoding_whether_or_not_that_is_declared() {
        for (label, name) in [
            ("gbk", "晚间新闻直播节目"),
            ("big5", "晚間新聞直播節目"),
            ("euc-kr", "저녁 뉴스 생방송"),
            ("shift_jis", "夜のニュース生放送"),
            ("windows-1250", "Večerní zprávy živě"),
            ("windows-1251", "Вечерние новости"),
            ("windows-1252", "Journal télévisé de São Paulo"),
            ("windows-1252", "Café"),
        ] {
            let (encoding, text) = (read_encoding(label).unwrap(), format!("id,task,meter\n1,{name},task_time\n"));
            let bytes = encoding.encode(&text).0;
            for declared in [Some(encoding), None] {
                assert_eq!(decode_as(&bytes, declared), Ok((text.as_str().into(), encoding)));
            }
        }
    }
}
