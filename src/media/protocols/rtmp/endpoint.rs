//! Where an RTMP client connects, and where a server may send it instead.

use crate::media::fault::Fault;
use crate::secret::Secret;
use crate::stream::{Address, Scheme, UrlParts};

#[derive(Clone)]
pub struct Endpoint {
    pub scheme: Scheme,
    pub host: String,
    pub port: u16,
    /// Host and port as written.
    pub authority: String,
    pub app: String,
    pub stream_name: Secret,
    pub login: Option<(String, Secret)>,
    /// Those that a publisher may send besides the usual ones.
    pub extra_codecs: Vec<String>,
}

impl Endpoint {
    pub fn new(url: UrlParts, app: &str, stream_name: &str) -> Self {
        Self {
            scheme: url.scheme,
            host: url.host.to_owned(),
            port: url.port,
            authority: url.authority.to_owned(),
            app: if app.contains('?') { app } else { app.trim_end_matches('/') }.to_owned(),
            stream_name: Secret::new(stream_name),
            login: url.login(),
            extra_codecs: Vec::new(),
        }
    }

    /// `place` is an application's URL, which may be relative. Empty means the same place again.
    pub fn move_to(&mut self, place: &str) -> Result<(), Fault> {
        let (scheme, authority) = (self.scheme, &self.authority);
        let address = Address::new(&match place {
            "" => return Ok(()),
            _ if place.contains("://") => place.to_owned(),
            _ if place.starts_with("//") => format!("{scheme}:{place}"),
            _ => format!("{scheme}://{authority}/{}", place.trim_start_matches('/')),
        });
        let url = address.parts().ok().filter(|url| url.scheme.is_rtmp());
        let url = url.ok_or("the server redirects to something that is not an RTMP URL")?;
        if scheme == Scheme::Rtmps && url.scheme != scheme {
            return Err(
                "the server redirects from RTMPS to RTMP, which would expose the key; use that URL if you trust it"
                    .into(),
            );
        }
        // Some servers give the stream's whole URL.
        let name = self.stream_name.expose();
        let app = url.rest.strip_suffix(name).and_then(|rest| rest.strip_suffix('/')).unwrap_or(url.rest);
        let moved = Self::new(url, app, name);
        *self = Self { login: self.login.take(), extra_codecs: std::mem::take(&mut self.extra_codecs), ..moved };
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_move_keeps_the_key_and_never_drops_tls() {
        for (place, expected) in [
            ("", Some("a.example:443/live")),
            ("rtmps://b.example:1443/edge/", Some("b.example:1443/edge")),
            ("rtmps://b.example/edge/key", Some("b.example:443/edge")),
            ("//b.example/edge?pass=1", Some("b.example:443/edge?pass=1")),
            ("/edge", Some("a.example:443/edge")),
            ("rtmp://b.example/edge", None),
            ("https://b.example/edge", None),
        ] {
            let mut endpoint = Endpoint::new(Address::new("rtmps://a.example/live").parts().unwrap(), "live", "key");
            let moved =
                endpoint.move_to(place).map(|()| format!("{}:{}/{}", endpoint.host, endpoint.port, endpoint.app));
            assert_eq!((moved.ok().as_deref(), endpoint.stream_name.expose()), (expected, "key"), "{place}");
        }
    }
}
