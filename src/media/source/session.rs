//! What one source's HTTP requests carry: its login, its headers, and the cookies that it has been given.

use base64::prelude::{BASE64_STANDARD, Engine};
use cookie_store::CookieStore;
use parking_lot::Mutex;
use reqwest::header::{AUTHORIZATION, COOKIE, HeaderMap, HeaderName, HeaderValue, IF_NONE_MATCH, SET_COOKIE};
use url::Url;

use crate::secret::Secret;
use crate::stream::{Headers, is_descriptive_header};

const MAX_COOKIES: usize = 100;
const MAX_COOKIE_BYTES: usize = 4096;

pub struct Session {
    /// The source's own URL. Credentials go only to its origin.
    home: Url,
    headers: HeaderMap,
    cookies: Mutex<CookieStore>,
}

impl Session {
    pub fn new(home: Url, login: Option<(String, Secret)>, given: &Headers) -> Self {
        let basic = login.map(|(name, password)| BASE64_STANDARD.encode(format!("{name}:{}", password.expose())));
        let basic = basic.map(|encoded| format!("Basic {encoded}"));
        let given = given.iter().map(|(name, value)| (name.as_str(), value.expose().trim()));
        let mut headers = HeaderMap::new();
        for (name, value) in basic.as_deref().map(|value| (AUTHORIZATION.as_str(), value)).into_iter().chain(given) {
            // Both were checked when the task was saved.
            if let (Ok(name), Ok(mut value)) = (name.parse::<HeaderName>(), value.parse::<HeaderValue>()) {
                value.set_sensitive(true);
                headers.insert(name, value);
            }
        }
        Self { home, headers, cookies: Mutex::default() }
    }

    pub fn headers_for(&self, url: &Url) -> HeaderMap {
        let is_home = self.is_home(url);
        let allowed = self.headers.iter().filter(|(name, _)| is_home || is_descriptive_header(name.as_str()));
        let mut headers: HeaderMap = allowed.map(|(name, value)| (name.clone(), value.clone())).collect();
        let jar = self.cookies.lock();
        let kept: Vec<_> = jar.get_request_values(url).collect();
        if kept.is_empty() {
            return headers;
        }
        // A server that renews a cookie which the user gave means the new value.
        let given = headers.get(COOKIE).and_then(|line| line.to_str().ok()).unwrap_or_default().split(';');
        let given = given.filter_map(|pair| pair.trim().split_once('='));
        let given = given.filter(|(name, _)| kept.iter().all(|(renewed, _)| renewed != name));
        let pairs: Vec<_> = given.chain(kept.iter().copied()).map(|(name, value)| format!("{name}={value}")).collect();
        if let Ok(line) = pairs.join("; ").parse() {
            headers.insert(COOKIE, line);
        }
        headers
    }

    pub fn asks_if_changed(&self) -> bool {
        self.headers.contains_key(IF_NONE_MATCH)
    }

    pub fn keep_cookies(&self, url: &Url, answer: &HeaderMap) {
        let mut jar = self.cookies.lock();
        for line in answer.get_all(SET_COOKIE).iter().filter(|line| line.len() <= MAX_COOKIE_BYTES) {
            // A malformed cookie, or one for another site, is ignored, as a browser would.
            let _ = jar.parse(&String::from_utf8_lossy(line.as_bytes()), url);
            if jar.iter_any().count() > MAX_COOKIES {
                // Some servers set one for each segment. Those for the widest paths are the ones that still matter.
                let mut kept: Vec<_> = jar.iter_unexpired().cloned().collect();
                kept.sort_by_key(|cookie| (!cookie.matches(url), cookie.path.len()));
                let kept = kept.into_iter().take(MAX_COOKIES / 2).map(Ok::<_, ()>);
                *jar = CookieStore::from_cookies(kept, false).unwrap_or_default();
            }
        }
    }

    /// A move from HTTP to HTTPS on the usual ports stays with the same server.
    fn is_home(&self, url: &Url) -> bool {
        let is_upgrade = url.scheme() == "https" && url.port().is_none() && self.home.port().is_none();
        url.origin() == self.home.origin() || (is_upgrade && url.host() == self.home.host())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn session(home: &str, headers: &[(&str, &str)]) -> Session {
        let headers = headers.iter().map(|(name, value)| (name.to_string(), Secret::new(*value))).collect();
        Session::new(home.parse().unwrap(), Some(("ann".to_owned(), Secret::new("secret"))), &headers)
    }

    fn set_cookie(session: &Session, url: &str, line: &str) {
        session.keep_cookies(&url.parse().unwrap(), &HeaderMap::from_iter([(SET_COOKIE, line.parse().unwrap())]));
    }

    #[test]
    fn credentials_stay_with_their_origin() {
        for (home, url, is_trusted) in [
            ("http://a.example/x", "http://a.example/y", true),
            ("http://a.example/x", "https://a.example/x", true),
            ("https://a.example/x", "http://a.example/x", false),
            ("http://a.example/x", "http://a.example:8080/x", false),
            ("http://a.example:8080/x", "https://a.example/x", false),
            ("https://a.example/x", "https://cdn.a.example/x", false),
        ] {
            let given = [("X-Key", "k"), ("Cookie", "a=1"), ("Referer", "https://page.example/")];
            let sent = session(home, &given).headers_for(&url.parse().unwrap());
            assert_eq!(["x-key", "cookie", "authorization"].map(|name| sent.contains_key(name)), [is_trusted; 3]);
            assert!(sent.contains_key("referer"), "{url}");
        }
    }

    #[test]
    fn cookies_keep_to_their_site_and_renew_those_that_were_given() {
        let session = session("https://a.example/", &[("Cookie", "user=ann; pass=old")]);
        set_cookie(&session, "https://a.example/live/index.m3u8", "pass=new; Path=/");
        set_cookie(&session, "https://b.example/", "pass=forged; Domain=a.example");
        let sent = |url: &str| session.headers_for(&url.parse().unwrap()).remove(COOKIE);
        assert_eq!(sent("https://a.example/key").unwrap(), "user=ann; pass=new");
        assert_eq!(sent("https://b.example/key"), None);
        (0..1000).for_each(|n| set_cookie(&session, "https://a.example/1.ts", &format!("n=1; Path=/{n}.ts")));
        assert!(session.cookies.lock().iter_any().count() <= MAX_COOKIES);
        assert_eq!(sent("https://a.example/key").unwrap(), "user=ann; pass=new");
    }
}
