//! Answering a server's challenge: Digest with MD5 or SHA-256 (RFC 7616), or else Basic.

use base64::prelude::{BASE64_STANDARD, Engine};
use http_auth::{ChallengeParser, ChallengeRef};
use md5::{Digest as _, Md5};

use crate::secret::Secret;

pub struct Login {
    name: String,
    password: Secret,
    scheme: Option<Scheme>,
}

enum Scheme {
    Basic,
    Digest(Digest),
}

struct Digest {
    realm: String,
    nonce: String,
    opaque: Option<String>,
    algorithm: Option<String>,
    /// Only where the server asks for `qop=auth`.
    own_nonce: Option<String>,
    uses: u32,
}

impl Login {
    pub fn new((name, password): (String, Secret)) -> Self {
        Self { name, password, scheme: None }
    }

    /// Whether one of the challenges can be answered.
    pub fn take_up<'a>(&mut self, headers: impl Iterator<Item = &'a str>) -> bool {
        let challenges: Vec<_> =
            headers.flat_map(|header| ChallengeParser::new(header).map_while(Result::ok)).collect();
        let offers_basic = challenges.iter().any(|challenge| challenge.scheme.eq_ignore_ascii_case("Basic"));
        self.scheme =
            challenges.iter().find_map(Digest::of).map(Scheme::Digest).or(offers_basic.then_some(Scheme::Basic));
        self.scheme.is_some()
    }

    /// The `Authorization` of a request, once there has been a challenge.
    pub fn answer(&mut self, method: &str, url: &str) -> Option<String> {
        let (name, password) = (&self.name, self.password.expose());
        Some(match self.scheme.as_mut()? {
            Scheme::Basic => format!("Basic {}", BASE64_STANDARD.encode(format!("{name}:{password}"))),
            Scheme::Digest(digest) => digest.answer(name, password, method, url),
        })
    }
}

impl Digest {
    fn of(challenge: &ChallengeRef) -> Option<Self> {
        let field = |name: &str| {
            let found = challenge.params.iter().find(|(known, _)| known.eq_ignore_ascii_case(name));
            found.map(|(_, value)| value.to_unescaped())
        };
        let algorithm = field("algorithm");
        let is_known = algorithm.as_ref().is_none_or(|name| matches!(&*name.to_ascii_uppercase(), "MD5" | "SHA-256"));
        let counts = field("qop").is_some_and(|list| list.split(',').any(|quality| quality.trim() == "auth"));
        let own_nonce = counts.then(|| hex::encode(crate::random::bytes::<8>()));
        let (realm, nonce) = (field("realm")?, field("nonce")?);
        (is_known && challenge.scheme.eq_ignore_ascii_case("Digest")).then(|| Self {
            realm,
            nonce,
            opaque: field("opaque"),
            algorithm,
            own_nonce,
            uses: 0,
        })
    }

    fn hash(&self, parts: &[&str]) -> String {
        let text = parts.join(":");
        if self.algorithm.as_ref().is_some_and(|name| name.eq_ignore_ascii_case("SHA-256")) {
            hex::encode(ring::digest::digest(&ring::digest::SHA256, text.as_bytes()))
        } else {
            hex::encode(Md5::digest(text))
        }
    }

    fn answer(&mut self, name: &str, password: &str, method: &str, url: &str) -> String {
        self.uses += 1;
        let (user, request) = (self.hash(&[name, &self.realm, password]), self.hash(&[method, url]));
        let count = format!("{:08x}", self.uses);
        let response = match &self.own_nonce {
            Some(own) => self.hash(&[&user, &self.nonce, &count, own, "auth", &request]),
            None => self.hash(&[&user, &self.nonce, &request]),
        };
        let quoted = |field, value: &str| format!("{field}=\"{}\"", value.replace('\\', "\\\\").replace('"', "\\\""));
        let always =
            [("username", name), ("realm", &self.realm), ("nonce", &self.nonce), ("uri", url), ("response", &response)];
        let mut fields: Vec<_> = always.into_iter().map(|(field, value)| quoted(field, value)).collect();
        fields.extend(self.opaque.iter().map(|opaque| quoted("opaque", opaque)));
        fields.extend(self.algorithm.iter().map(|algorithm| format!("algorithm={algorithm}")));
        fields.extend(self.own_nonce.iter().map(|own| format!("qop=auth, nc={count}, {}", quoted("cnonce", own))));
        format!("Digest {}", fields.join(", "))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The expected values are those of RFC 7616, section 3.9.1.
    #[test]
    fn digest_is_preferred_and_matches_the_specification() {
        for (algorithm, expected) in [
            ("MD5", "8ca523f5e9506fed4657c9700eebdbec"),
            ("SHA-256", "753927fa0e85d155564e2e272a28d1802ca10daf4496794697cf8db5856cb6c1"),
        ] {
            let challenge = format!(
                "Digest realm=\"http-auth@example.org\", qop=\"auth, auth-int\", algorithm={algorithm}, \
                 nonce=\"7ypf/xlj9XXwfDPEoM4URrv/xwf94BcCAzFZH4GiTo0v\""
            );
            let mut login = Login::new(("Mufasa".to_owned(), Secret::new("Circle of Life")));
            assert!(login.take_up(["Basic realm=\"a\"", &challenge].into_iter()));
            let Some(Scheme::Digest(digest)) = &mut login.scheme else { panic!("Basic was chosen") };
            digest.own_nonce = Some("f2/wE4q74E6zIJEtWaHKaf5wv/H5QzzpXusqGemxURZJ".to_owned());
            assert!(login.answer("GET", "/dir/index.html").unwrap().contains(expected), "{algorithm}");
        }
    }
}
