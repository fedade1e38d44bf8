//! Whether a request may watch, and on which meter.

use url::Url;

use super::http::{Reply, Request};
use crate::secret::Secret;
use crate::stream::{Playback, PlaybackAccess, PlaybackToken};

pub const CDN_HEADER: &str = "x-cdn-secret";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Payer {
    Viewer,
    Cdn,
    Monitor,
}

pub struct Admission<'a> {
    pub payer: Payer,
    /// A good one, with the seconds that it has left.
    pub token: Option<(&'a str, i64)>,
    depends_on_site: bool,
}

/// Returns the token if it is good, and fails where one is needed. `now` is in seconds since 1970.
pub fn check_token(
    text: Option<&str>,
    settings: &Playback,
    key: &Secret,
    now: i64,
) -> Result<Option<PlaybackToken>, &'static str> {
    match (text.map(|text| PlaybackToken::read(text, key)), settings.access) {
        (Some(Some(token)), _) if token.expires > now => Ok(Some(token)),
        // A monitor that has expired must not go on as a viewer who is billed.
        (Some(Some(token)), access) if token.is_monitor || access == PlaybackAccess::Signed => {
            Err("the playback token has expired")
        }
        (_, PlaybackAccess::Public) => Ok(None),
        (None, _) => Err("this stream needs a playback token, as ?token="),
        (Some(_), _) => Err("the playback token is not one of this stream's"),
    }
}

pub fn admit<'a>(request: &'a Request, settings: &Playback, key: &Secret, now: i64) -> Result<Admission<'a>, Reply> {
    let refuse = |why| Err(Reply::refusal(403, why));
    // WHEP players have a field for a bearer token.
    let bearer = request.header("authorization").and_then(|value| value.strip_prefix("Bearer "));
    let given = request.option("token").or(bearer.filter(|_| request.method == "POST"));
    let good = given.zip(check_token(given, settings, key, now).map_err(|why| Reply::refusal(403, why))?);
    let payer = match request.header(CDN_HEADER).zip(settings.cdn_secret.as_ref()) {
        _ if good.is_some_and(|(_, token)| token.is_monitor) => Payer::Monitor,
        Some((text, secret)) if secret.is(text) => Payer::Cdn,
        Some(_) => return refuse("X-CDN-Secret is not the task's cdn_secret"),
        None => Payer::Viewer,
    };
    let depends_on_site = payer == Payer::Viewer && !settings.referrers.is_empty();
    if depends_on_site && !is_from_allowed_site(request, settings) {
        return refuse("this stream plays only on the sites that its task names");
    }
    Ok(Admission { payer, token: good.map(|(text, token)| (text, token.expires - now)), depends_on_site })
}

/// The service's own player page counts, since browsers let only the allowed sites frame it.
fn is_from_allowed_site(request: &Request, settings: &Playback) -> bool {
    let page = request.header("origin").or(request.header("referer")).and_then(|text| Url::parse(text).ok());
    let own = request.header("host").and_then(|host| Url::parse(&format!("http://{host}")).ok());
    let own_host = own.as_ref().and_then(Url::host_str);
    page.as_ref().and_then(Url::host_str).is_some_and(|host| settings.allows_site(host) || Some(host) == own_host)
}

impl Admission<'_> {
    /// No cache keeps a reply for longer than its token lasts, or shares one that not everybody may have.
    pub fn caching(&self, seconds: i64) -> String {
        let whose = if self.payer == Payer::Monitor || self.depends_on_site { "private" } else { "public" };
        format!("{whose}, max-age={}", self.token.map_or(seconds, |(_, left)| seconds.min(left)))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn outcome(settings: &Value, token: Option<PlaybackToken>, headers: &str) -> Result<(Payer, String), u16> {
        let (key, settings) = (Secret::new("key"), serde_json::from_value(settings.clone()).unwrap());
        let query = token.map(|token| format!("?token={}", token.sign(&key))).unwrap_or_default();
        let head = format!("GET /play/a/index.m3u8{query} HTTP/1.1\r\nHost: relay.example:8080\r\n{headers}\r\n");
        let request = Request::parse(head.as_bytes()).unwrap().unwrap();
        let admitted = admit(&request, &settings, &key, 1000).map_err(|refusal| refusal.status)?;
        Ok((admitted.payer, admitted.caching(3600)))
    }

    #[test]
    fn signed_access_needs_a_live_token_even_of_a_cdn() {
        let (signed, cdn) =
            (json!({"cdn_secret": "between-the-cdn-and-us"}), "X-CDN-Secret: between-the-cdn-and-us\r\n");
        let token = |expires| Some(PlaybackToken { expires, is_monitor: false });
        assert_eq!(outcome(&signed, token(1060), ""), Ok((Payer::Viewer, "public, max-age=60".to_owned())));
        assert_eq!(outcome(&signed, token(1060), cdn).unwrap().0, Payer::Cdn);
        for (token, headers) in [(None, ""), (token(1000), ""), (None, cdn), (token(1060), "X-CDN-Secret: guess\r\n")] {
            assert_eq!(outcome(&signed, token, headers), Err(403));
        }
    }

    #[test]
    fn only_listed_sites_the_own_player_and_monitors_pass_a_list_of_referrers() {
        let settings = json!({"access": "public", "referrers": ["*.fans.example"]});
        for (headers, passes) in [
            ("Origin: https://www.fans.example\r\n", true),
            ("Referer: https://relay.example/play/a/\r\n", true),
            ("Referer: https://notfans.example/www.fans.example\r\n", false),
            ("Origin: null\r\n", false),
            ("", false),
        ] {
            let private = (Payer::Viewer, "private, max-age=3600".to_owned());
            assert_eq!(outcome(&settings, None, headers).ok(), passes.then_some(private), "{headers}");
        }
        let monitor = |expires| Some(PlaybackToken { expires, is_monitor: true });
        assert_eq!(outcome(&settings, monitor(1060), "").unwrap().0, Payer::Monitor);
        assert_eq!(outcome(&json!({"access": "public"}), monitor(1000), ""), Err(403));
    }
}
