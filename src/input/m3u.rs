//! Lists of files as players save them.

use std::cmp::Reverse;

use percent_encoding::percent_decode_str;
use unicode_normalization::UnicodeNormalization;

#[derive(Debug, PartialEq)]
pub struct Line {
    /// From 1.
    pub number: usize,
    /// A URL, or a path with forward slashes.
    pub location: String,
    pub title: Option<String>,
    pub in_seconds: Option<f64>,
    pub out_seconds: Option<f64>,
}

pub fn read(text: &str) -> Result<Vec<Line>, String> {
    let blank = || Line { number: 0, location: String::new(), title: None, in_seconds: None, out_seconds: None };
    let (mut lines, mut next) = (Vec::new(), blank());
    for (line, number) in text.replace("\r\n", "\n").split(['\n', '\r']).map(str::trim).zip(1..) {
        let seconds =
            |option: &str| line.strip_prefix(option)?.parse().ok().filter(|seconds: &f64| seconds.is_finite());
        if line.starts_with("#EXT-X-") {
            return Err("this is an HLS stream's playlist; give its URL as an item".to_owned());
        } else if line.eq_ignore_ascii_case("[playlist]") || line.starts_with("<?xml") {
            return Err("this is a PLS or XML list; save it as M3U".to_owned());
        } else if let Some(info) = line.strip_prefix("#EXTINF:") {
            next.title = title_in(info);
        } else if line.starts_with('#') {
            next.in_seconds = seconds("#EXTVLCOPT:start-time=").or(next.in_seconds);
            next.out_seconds = seconds("#EXTVLCOPT:stop-time=").or(next.out_seconds);
        } else if !line.is_empty() {
            let location = line.trim_matches('"');
            let location = match location.strip_prefix("file://") {
                Some(path) => percent_decode_str(path).decode_utf8_lossy().into_owned(),
                None if location.contains("://") => location.to_owned(),
                None => location.replace('\\', "/"),
            };
            lines.push(Line { number, location, ..std::mem::replace(&mut next, blank()) });
        }
    }
    if lines.is_empty() { Err("it lists nothing".to_owned()) } else { Ok(lines) }
}

/// It follows the first comma that is not inside an attribute's quotes.
fn title_in(info: &str) -> Option<String> {
    let mut is_quoted = false;
    let (_, title) = info.split_once(|letter| {
        is_quoted ^= letter == '"';
        letter == ',' && !is_quoted
    })?;
    Some(title.trim().replace(char::is_control, " ").chars().take(200).collect())
        .filter(|title: &String| !title.is_empty())
}

/// Finds the files that paths on someone's own computer stand for.
pub struct Matcher<'a>(Vec<(&'a str, Vec<String>)>);

impl<'a> Matcher<'a> {
    pub fn among(paths: impl Iterator<Item = &'a str>) -> Self {
        Self(paths.map(|path| (path, names_from_last(path))).collect())
    }

    /// The one whose path ends most like this. `None` if none has its name, or two are as like it.
    pub fn find(&self, location: &str) -> Option<&'a str> {
        if let Some((path, _)) = self.0.iter().find(|(path, _)| *path == location) {
            return Some(path);
        }
        // Some players write even relative paths as URLs.
        [location, &percent_decode_str(location).decode_utf8_lossy()].into_iter().find_map(|spelling| {
            let wanted = names_from_last(spelling);
            let likeness =
                |names: &[String]| names.iter().zip(&wanted).take_while(|(ours, theirs)| ours == theirs).count();
            let mut alike = Vec::from_iter(
                self.0.iter().map(|(path, names)| (likeness(names), *path)).filter(|(count, _)| *count > 0),
            );
            alike.sort_by_key(|(count, _)| Reverse(*count));
            alike.first().filter(|best| alike.get(1).is_none_or(|second| second.0 < best.0)).map(|(_, path)| *path)
        })
    }
}

fn names_from_last(path: &str) -> Vec<String> {
    path.rsplit('/').map(|name| name.nfc().collect::<String>().to_lowercase()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn titles_and_cuts_go_with_the_next_location_only() {
        let text = "#EXTM3U\r\n#EXTINF:-1 group=\"a, b\",News, late\r\n#EXTVLCOPT:start-time=2.5\r\nC:\\Films\\a.mp4\r\n\r\nfile:///home/ann/b%20c.mp4";
        let lines = read(text).unwrap();
        let seen = Vec::from_iter(
            lines.iter().map(|line| (line.number, line.location.as_str(), line.title.as_deref(), line.in_seconds)),
        );
        assert_eq!(seen, [(4, "C:/Films/a.mp4", Some("News, late"), Some(2.5)), (6, "/home/ann/b c.mp4", None, None)]);
        assert!(read("#EXTM3U\n#EXT-X-VERSION:3\n1.ts").unwrap_err().contains("HLS"));
    }

    #[test]
    fn a_path_finds_the_file_that_ends_most_like_it() {
        let library = Matcher::among(["2026/intro.mp4", "2027/intro.mp4", "café one.mp4"].into_iter());
        let found = ["D:/Shows/2027/Intro.MP4", "intro.mp4", "../cafe%CC%81%20one.mp4", "other.mp4"]
            .map(|path| library.find(path));
        assert_eq!(found, [Some("2027/intro.mp4"), None, Some("café one.mp4"), None]);
    }
}
