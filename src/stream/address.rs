//! Where media is: a URL, or a path under the media folder.
//!
//! URLs are split here and never normalised, because streaming servers compare names and keys byte for byte.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr};

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use utoipa::ToSchema;

use crate::input::{Checked, Invalid, check_text, named_enum, require};
use crate::secret::{self, MASK, Secret};

const LONGEST: usize = 4096;
/// Query options that are settings, and so stay readable.
const PLAIN_OPTIONS: [&str; 4] = ["mode", "latency", "backup", "pbkeylen"];

named_enum! {
    pub enum Scheme {
        Rtmp = "rtmp",
        Rtmps = "rtmps",
        Http = "http",
        Https = "https",
        Srt = "srt",
        Rtsp = "rtsp",
        Rtp = "rtp",
        Udp = "udp",
        Rtsps = "rtsps",
    }
}

impl Scheme {
    pub const WEB: &[Self] = &[Self::Http, Self::Https];

    pub fn is_rtmp(self) -> bool {
        matches!(self, Self::Rtmp | Self::Rtmps)
    }

    /// The default port, and what an address with this scheme can be.
    fn row(self) -> (Option<u16>, &'static [Role]) {
        use Role::{Source, Target};
        match self {
            Self::Rtmp => (Some(1935), &[Source, Target]),
            Self::Rtmps => (Some(443), &[Source, Target]),
            Self::Http => (Some(80), &[Source]),
            Self::Https => (Some(443), &[Source]),
            Self::Srt => (None, &[Source, Target]),
            Self::Rtsp => (Some(554), &[Source, Target]),
            Self::Rtsps => (Some(322), &[Source, Target]),
            Self::Rtp | Self::Udp => (None, &[Target]),
        }
    }

    fn default_port(self) -> Option<u16> {
        self.row().0
    }

    pub(crate) fn usable_as(role: Role) -> Vec<Self> {
        Self::ALL.iter().copied().filter(|scheme| scheme.row().1.contains(&role)).collect()
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    Source,
    Target,
}

/// A URL or a media path. Replies mask its password and query values; sending that back keeps them.
#[derive(Clone, PartialEq, Eq, Hash, ToSchema)]
#[schema(value_type = String, example = "rtmp://origin.example/live/show")]
pub struct Address(String);

/// The pieces of a URL, exactly as written.
#[derive(Clone, Copy)]
pub struct UrlParts<'a> {
    pub scheme: Scheme,
    pub username: Option<&'a str>,
    pub password: Option<&'a str>,
    /// Host and port as written.
    pub authority: &'a str,
    /// Without the brackets of an IPv6 address.
    pub host: &'a str,
    pub port: u16,
    /// Path and query, without the leading slash.
    pub rest: &'a str,
}

impl Address {
    pub fn new(text: &str) -> Self {
        Self(text.trim().to_owned())
    }

    pub fn expose(&self) -> &str {
        &self.0
    }

    pub fn is_url(&self) -> bool {
        self.0.contains("://")
    }

    /// The name of its file, without the extension.
    pub(crate) fn stem(&self) -> String {
        let path = self.parts().map_or_else(|_| self.0.clone(), |url| decoded(url.path()));
        std::path::Path::new(&path).file_stem().unwrap_or_default().display().to_string()
    }

    pub(super) fn none() -> Self {
        Self::new("")
    }

    pub(super) fn is_none(&self) -> bool {
        self.0.is_empty()
    }

    pub fn parts(&self) -> Result<UrlParts<'_>, String> {
        let (scheme, after) = self.0.split_once("://").ok_or("must be a URL such as rtmp://host/app")?;
        let scheme: Scheme = scheme.to_ascii_lowercase().parse().map_err(|list| format!("the scheme {list}"))?;
        let (login, authority, rest) = split_authority(after);
        let (username, password) = match login.map(|login| (login, login.split_once(':'))) {
            Some((_, Some((username, password)))) => (Some(username), Some(password)),
            Some((username, None)) => (Some(username), None),
            None => (None, None),
        };
        let (host, port) = split_port(authority)?;
        let port = port.or(scheme.default_port()).ok_or(format!("needs a port, as in {scheme}://host:9000"))?;
        Ok(UrlParts { scheme, username, password, authority, host, port, rest: rest.strip_prefix('/').unwrap_or(rest) })
    }

    /// Checks that this is a URL with one of `schemes`.
    pub fn check_url(&self, field: &str, schemes: &[Scheme]) -> Checked<UrlParts<'_>> {
        self.check_text(field)?;
        let written = self.0.split_once("://").map(|(scheme, _)| scheme.to_ascii_lowercase());
        if !schemes.iter().any(|scheme| Some(scheme.name()) == written.as_deref()) {
            let list: Vec<_> = schemes.iter().map(|scheme| format!("{scheme}://")).collect();
            return Err(Invalid::new(field, format!("has no supported scheme; use one of {}", list.join(", "))));
        }
        self.parts().map_err(|problem| Invalid::new(field, problem))
    }

    /// Checks that this is an HTTP(S) URL or a path that stays inside the media folder.
    pub fn check_file(&self, field: &str) -> Checked {
        if self.is_url() {
            return self.check_url(field, Scheme::WEB).map(drop);
        }
        self.check_text(field)?;
        let inside = !self.0.is_empty() && !self.0.starts_with('/') && self.0.split('/').all(|part| part != "..");
        require(
            inside,
            field,
            "must be an HTTP(S) URL or a path inside the media folder, without '..' or a leading '/'",
        )
    }

    fn check_text(&self, field: &str) -> Checked {
        check_text(field, &self.0, LONGEST)?;
        require(!self.0.contains(MASK), field, "holds a masked secret; send the whole value")
    }

    pub fn secrets(&self) -> Vec<&str> {
        let Ok(parts) = self.parts() else { return Vec::new() };
        let values = parts.options().filter(|(name, _)| !PLAIN_OPTIONS.contains(name)).map(|(_, value)| value);
        parts.password.into_iter().chain(values).collect()
    }
}

impl<'a> UrlParts<'a> {
    pub fn path(&self) -> &'a str {
        self.rest.split('?').next().unwrap_or_default()
    }

    /// Query options as written. One without `=` has an empty name.
    pub fn options(&self) -> impl Iterator<Item = (&'a str, &'a str)> + use<'a> {
        let query = self.rest.split_once('?').map(|(_, query)| query);
        query.into_iter().flat_map(|query| query.split('&')).map(|pair| pair.split_once('=').unwrap_or(("", pair)))
    }

    /// The value of a query option, percent-decoded.
    pub fn option(&self, name: &str) -> Option<String> {
        self.options().find(|(written, _)| *written == name).map(|(_, value)| decoded(value))
    }

    /// The URL's own user name and password, percent-decoded.
    pub fn login(&self) -> Option<(String, Secret)> {
        self.username.map(|username| (decoded(username), Secret::new(decoded(self.password.unwrap_or_default()))))
    }

    /// An RTMP application and stream name: the split is at the last `/` before any `?`.
    pub fn app_and_stream(&self) -> Option<(&'a str, &'a str)> {
        let slash = self.path().rfind('/')?;
        Some((&self.rest[..slash], &self.rest[slash + 1..]))
            .filter(|(app, stream)| !app.is_empty() && !stream.is_empty())
    }

    pub fn literal_ip(&self) -> Option<IpAddr> {
        self.host.parse().ok()
    }
}

fn decoded(text: &str) -> String {
    percent_encoding::percent_decode_str(text).decode_utf8_lossy().into_owned()
}

fn split_authority(after_scheme: &str) -> (Option<&str>, &str, &str) {
    let (authority, rest) = after_scheme.split_at(after_scheme.find(['/', '?']).unwrap_or(after_scheme.len()));
    match authority.rsplit_once('@') {
        Some((login, host)) => (Some(login), host, rest),
        None => (None, authority, rest),
    }
}

fn split_port(authority: &str) -> Result<(&str, Option<u16>), String> {
    let (host, port) = match authority.strip_prefix('[').and_then(|inner| inner.split_once(']')) {
        Some((host, port)) if host.parse::<Ipv6Addr>().is_ok() => (host, port),
        _ => {
            let (host, port) = authority.split_at(authority.find(':').unwrap_or(authority.len()));
            if host.is_empty() || !host.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c)) {
                return Err("needs a host name or IP address after the scheme".to_owned());
            }
            (host, port)
        }
    };
    match port.strip_prefix(':').map(str::parse::<u16>) {
        None if port.is_empty() => Ok((host, None)),
        Some(Ok(port)) if port > 0 => Ok((host, Some(port))),
        _ => Err("has a bad port; if a password holds '/' or '?', put it in the password field".to_owned()),
    }
}

/// The masked form.
impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some((scheme, after)) = self.0.split_once("://") else { return f.write_str(&self.0) };
        let (login, authority, rest) = split_authority(after);
        write!(f, "{scheme}://")?;
        match login.map(|login| login.split_once(':')) {
            Some(Some((username, _))) => write!(f, "{username}:{MASK}@")?,
            Some(None) => write!(f, "{MASK}@")?,
            None => {}
        }
        let Some((path, query)) = rest.split_once('?') else { return write!(f, "{authority}{rest}") };
        let masked = query.split('&').map(|pair| match pair.split_once('=') {
            Some((name, _)) if PLAIN_OPTIONS.contains(&name) => pair.to_owned(),
            Some((name, value)) if !value.trim_matches('=').is_empty() => format!("{name}={MASK}"),
            _ => MASK.to_owned(),
        });
        write!(f, "{authority}{path}?{}", masked.collect::<Vec<_>>().join("&"))
    }
}

impl fmt::Debug for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Serialize for Address {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if secret::is_revealing() { serializer.serialize_str(&self.0) } else { serializer.collect_str(self) }
    }
}

impl<'de> Deserialize<'de> for Address {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Secret::deserialize(deserializer).map(|text| Self::new(text.expose()))
    }
}

/// Whether `pattern` is this host, or is `*.` and a domain that it lies within.
pub(crate) fn host_matches(pattern: &str, host: &str) -> bool {
    let host = host.trim_end_matches('.').to_ascii_lowercase();
    match pattern.to_ascii_lowercase().strip_prefix('*') {
        Some(domain) => domain.starts_with('.') && host.ends_with(domain),
        None => pattern.eq_ignore_ascii_case(&host),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn masks_passwords_and_query_values() {
        for (written, shown) in [
            ("http://ann:p@ss@host/s.flv?token=abc&backup=1", "http://ann:****@host/s.flv?token=****&backup=1"),
            ("srt://host:9000?streamid=#!::r=a,m=publish&latency=200", "srt://host:9000?streamid=****&latency=200"),
            ("https://token@host/a?c2lnbmVk==", "https://****@host/a?****"),
            (" clips/intro.mp4\n", "clips/intro.mp4"),
        ] {
            assert_eq!(Address::new(written).to_string(), shown);
        }
    }

    #[test]
    fn splits_without_changing_a_byte() {
        let address = Address::new("RTMP://[::1]:1936/a/b c/k%2B?x=/y");
        let parts = address.parts().unwrap();
        assert_eq!((parts.scheme, parts.host, parts.port), (Scheme::Rtmp, "::1", 1936));
        assert_eq!(parts.app_and_stream(), Some(("a/b c", "k%2B?x=/y")));
    }

    #[test]
    fn refuses_what_cannot_be_reached() {
        for written in ["rtmp:///live", "rtmp://host:0/a", "rtmp://host:99999/a", "srt://host", "rtsp://u:p/w@host/"] {
            assert!(Address::new(written).parts().is_err(), "{written}");
        }
        for path in ["../a.mp4", "/etc/passwd", "a/../../b", "file:///a.mp4", ""] {
            assert!(Address::new(path).check_file("item").is_err(), "{path}");
        }
    }
}
