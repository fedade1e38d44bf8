//! The settings by which WebRTC peers find the service.

use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::secret::Secret;

/// An IP address, with a port if a router forwards another than the one that the service listens on.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct PublicAddress {
    ip: IpAddr,
    port: Option<u16>,
}

impl PublicAddress {
    pub(crate) fn with_usual_port(self, port: u16) -> SocketAddr {
        SocketAddr::new(self.ip, self.port.unwrap_or(port))
    }
}

impl FromStr for PublicAddress {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let with_port = text.parse().map(|address: SocketAddr| Self { ip: address.ip(), port: Some(address.port()) });
        let address = with_port.or_else(|_| text.parse().map(|ip| Self { ip, port: None })).ok();
        let is_usable = |own: &Self| !own.ip.is_unspecified() && !own.ip.is_multicast() && own.port != Some(0);
        address.filter(is_usable).ok_or("must be an IP address such as 203.0.113.7 or 203.0.113.7:8189, not a name")
    }
}

impl TryFrom<String> for PublicAddress {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl From<PublicAddress> for String {
    fn from(PublicAddress { ip, port }: PublicAddress) -> Self {
        port.map_or_else(|| ip.to_string(), |port| SocketAddr::new(ip, port).to_string())
    }
}

/// A STUN or TURN server that peers are told of. The service itself uses none.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct IceServer {
    pub url: String,
    pub username: Option<String>,
    pub credential: Option<Secret>,
}

impl IceServer {
    /// As a `Link` header.
    pub(crate) fn link(&self) -> String {
        let login = self.username.as_ref().zip(self.credential.as_ref());
        let login =
            login.map(|(name, credential)| format!("; username=\"{name}\"; credential=\"{}\"", credential.expose()));
        format!("<{}>; rel=\"ice-server\"{}", self.url, login.unwrap_or_default())
    }

    pub(super) fn check(&self) -> anyhow::Result<()> {
        let scheme = self.url.split_once(':').map_or("", |(scheme, _)| scheme);
        let is_known = ["stun", "stuns", "turn", "turns"].contains(&scheme) && !self.url.contains("//");
        anyhow::ensure!(is_known, "ice_servers: a url must look like stun:host:3478 or turn:host:3478?transport=tcp");
        let needs_login = scheme.starts_with("turn");
        let has_right_login = self.username.is_some() == needs_login && self.credential.is_some() == needs_login;
        anyhow::ensure!(has_right_login, "ice_servers: TURN needs a username and a credential, and STUN takes neither");
        let texts = [Some(self.url.as_str()), self.username.as_deref(), self.credential.as_ref().map(Secret::expose)];
        let is_plain = |byte: u8| byte.is_ascii_graphic() && !b"\"\\<>".contains(&byte);
        let fits_header = texts.into_iter().flatten().all(|text| text.bytes().all(is_plain));
        anyhow::ensure!(fits_header, "ice_servers: values must be ASCII with no spaces, quotes, backslashes, < or >");
        Ok(())
    }
}
