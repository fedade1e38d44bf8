//! HLS playlists, and radio stations' lists of links.
//!
//! They are read as leniently as players read them: what is unknown or malformed is passed over. The parsers on
//! crates.io drop a whole rendition or playlist for one attribute that the specification forbids.

mod master;
mod media;
mod tags;
#[cfg(test)]
mod tests;

pub use master::{Master, Variant};
pub use media::{Encryption, Listing, Resource, Segment};
pub use tags::Variables;

use url::Url;

/// Enough to see past a byte order mark and a few blank lines.
pub const SNIFFED_BYTES: usize = 64;
const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";
const MAX_LINKS: usize = 8;

#[derive(Debug)]
pub enum Playlist {
    Master(Master),
    Media(Listing),
    /// Addresses of one stream, to be tried in turn.
    Links(Vec<String>),
}

pub fn is_playlist(start: &[u8]) -> bool {
    let start = start.strip_prefix(BYTE_ORDER_MARK).unwrap_or(start).trim_ascii_start();
    let begins = |word: &&str| start.get(..word.len()).is_some_and(|own| own.eq_ignore_ascii_case(word.as_bytes()));
    ["#EXT", "[playlist]", "http://", "https://"].iter().any(begins)
}

/// `url` is where it came from, and `imports` are the variables of its master playlist.
pub fn parse(bytes: &[u8], url: &Url, imports: &Variables) -> Result<Playlist, String> {
    if !is_playlist(bytes) {
        return Err("it is not a playlist".to_owned());
    }
    let text = String::from_utf8_lossy(bytes.strip_prefix(BYTE_ORDER_MARK).unwrap_or(bytes));
    let lines = || text.split(['\n', '\r']).map(str::trim).filter(|line| !line.is_empty());
    let variables = Variables::defined_in(lines(), url, imports)?;
    let has_length = |line| matches!(tags::split(line), Some(("EXTINF", value)) if media::length_ms(value) > 0);
    if lines().any(|line| line.starts_with("#EXT-X-STREAM-INF")) {
        master::parse(lines(), variables).map(Playlist::Master)
    } else if lines().any(|line| line.starts_with("#EXT-X-") || has_length(line)) {
        media::parse(lines(), &variables).map(Playlist::Media)
    } else {
        let is_pls = text.trim_start().starts_with('[');
        let links = lines().filter_map(|line| if is_pls { pls_link(line) } else { m3u_link(line) });
        Ok(Playlist::Links(links.take(MAX_LINKS).map(str::to_owned).collect()))
    }
}

fn m3u_link(line: &str) -> Option<&str> {
    (!line.starts_with('#')).then_some(line)
}

fn pls_link(line: &str) -> Option<&str> {
    let (name, value) = line.split_once('=')?;
    name.to_ascii_lowercase().starts_with("file").then_some(value.trim())
}
