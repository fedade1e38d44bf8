//! What viewers can watch of a task, and who may.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::target::check_secret;
use super::{Transcode, enabled_by_default};
use crate::input::{Checked, in_range, named_enum, require};
use crate::secret::Secret;

const MAX_RENDITIONS: usize = 6;
const MAX_REFERRERS: usize = 100;
const MAX_VIEWERS: u32 = 100_000;
const LONGEST_WINDOW_SECONDS: u32 = 4 * 3600;
/// A low-latency player fetches the whole playlist twice a second.
const LONGEST_LOW_LATENCY_WINDOW_SECONDS: u32 = 600;

/// Lets viewers watch at `/play/TASK/`. It counts as an output.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Playback {
    #[serde(default = "only_hls")]
    pub protocols: Vec<PlaybackProtocol>,
    #[serde(default)]
    pub access: PlaybackAccess,
    /// Publish HLS segments in parts of half a second.
    #[serde(default)]
    pub low_latency: bool,
    /// 1 to 10. A segment ends at the first keyframe after about this long.
    #[serde(default = "number::<2>")]
    pub segment_seconds: u32,
    /// How far back HLS viewers can go: up to 14,400, or 600 with `low_latency`.
    #[serde(default = "number::<30>")]
    pub window_seconds: u32,
    /// Offer the source's own video.
    #[serde(default = "enabled_by_default")]
    pub original: bool,
    /// Up to six further qualities, each billed as transcoding.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub renditions: Vec<Transcode>,
    /// The only sites whose pages may play it, such as `example.com` or `*.example.com`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub referrers: Vec<String>,
    /// Up to 100,000, which is also the limit unless set.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_viewers: Option<u32>,
    /// At least 16 characters. A CDN that sends it as `X-CDN-Secret` is metered as origin traffic.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cdn_secret: Option<Secret>,
}

fn only_hls() -> Vec<PlaybackProtocol> {
    vec![PlaybackProtocol::Hls]
}

fn number<const N: u32>() -> u32 {
    N
}

named_enum! {
    pub enum PlaybackProtocol {
        Hls = "hls",
        Flv = "flv",
        Whep = "whep",
    }
}

named_enum! {
    /// `signed` needs a playback token.
    #[derive(Default)]
    pub enum PlaybackAccess {
        Public = "public",
        #[default]
        Signed = "signed",
    }
}

impl Playback {
    pub fn offers(&self, protocol: PlaybackProtocol) -> bool {
        self.protocols.contains(&protocol)
    }

    /// Each quality by its name in URLs, with its settings unless it is the source's own.
    pub(crate) fn variants(&self) -> impl Iterator<Item = (String, Option<&Transcode>)> {
        let renditions =
            self.renditions.iter().zip(1..).map(|(settings, number)| (format!("rendition-{number}"), Some(settings)));
        self.original.then(|| ("original".to_owned(), None)).into_iter().chain(renditions)
    }

    pub(crate) fn viewer_limit(&self) -> usize {
        self.max_viewers.unwrap_or(MAX_VIEWERS) as usize
    }

    pub(crate) fn allows_site(&self, host: &str) -> bool {
        self.referrers.iter().any(|pattern| super::host_matches(pattern, host))
    }

    pub(crate) fn check(&self) -> Checked {
        let distinct: HashSet<_> = self.protocols.iter().collect();
        let listed_once = !distinct.is_empty() && distinct.len() == self.protocols.len();
        require(listed_once, "protocols", "must list one or more of hls, flv and whep, each once")?;
        require(!self.low_latency || self.offers(PlaybackProtocol::Hls), "low_latency", "is only for hls")?;
        in_range("segment_seconds", self.segment_seconds, 1..=10)?;
        let longest = if self.low_latency { LONGEST_LOW_LATENCY_WINDOW_SECONDS } else { LONGEST_WINDOW_SECONDS };
        in_range("window_seconds", self.window_seconds, 1..=longest)?;
        require(self.variants().next().is_some(), "original", "can be false only beside renditions")?;
        require(self.renditions.len() <= MAX_RENDITIONS, "renditions", format!("must hold at most {MAX_RENDITIONS}"))?;
        for (at, rendition) in self.renditions.iter().enumerate() {
            let is_new = !self.renditions[..at].contains(rendition);
            let checked = rendition.check().and_then(|()| require(is_new, "", "is the same as an earlier one"));
            checked.map_err(|invalid| invalid.within(format!("renditions[{at}]")))?;
        }
        require(self.referrers.len() <= MAX_REFERRERS, "referrers", format!("must hold at most {MAX_REFERRERS}"))?;
        for (at, pattern) in self.referrers.iter().enumerate() {
            let problem = "must be a host such as example.com or *.example.com, with no scheme, port or path";
            require(is_host_pattern(pattern), &format!("referrers[{at}]"), problem)?;
        }
        in_range("max_viewers", self.max_viewers.unwrap_or(1), 1..=MAX_VIEWERS)?;
        check_secret("cdn_secret", self.cdn_secret.as_ref())?;
        let fits_header = |secret: &Secret| {
            secret.expose().len() >= 16 && secret.expose().bytes().all(|byte| byte.is_ascii_graphic())
        };
        let problem = "must be at least 16 ASCII characters with no spaces";
        require(self.cdn_secret.iter().all(fits_header), "cdn_secret", problem)
    }
}

/// Patterns go into a header of the player page as they are.
fn is_host_pattern(pattern: &str) -> bool {
    let host = pattern.strip_prefix("*.").unwrap_or(pattern);
    let is_label = |label: &str| !label.is_empty() && label.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-');
    host.len() <= 253 && host.split('.').all(is_label)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::input::from_json;

    #[test]
    fn mistakes_name_their_field() {
        for (settings, field) in [
            (json!({"protocols": []}), "protocols"),
            (json!({"protocols": ["flv"], "low_latency": true}), "low_latency"),
            (json!({"low_latency": true, "window_seconds": 601}), "window_seconds"),
            (json!({"original": false}), "original"),
            (json!({"renditions": [{"height": 360}, {"height": 360}]}), "renditions[1]"),
            (json!({"renditions": [{"height": 361}]}), "renditions[0].height"),
            (json!({"referrers": ["*.example.com", "https://example.com/"]}), "referrers[1]"),
            (json!({"referrers": ["a.example; script-src *"]}), "referrers[0]"),
            (json!({"max_viewers": 0}), "max_viewers"),
            (json!({"cdn_secret": "short"}), "cdn_secret"),
        ] {
            assert_eq!(from_json::<Playback>(settings).unwrap().check().unwrap_err().field, field);
        }
    }
}
