//! The address rule: tenants may not aim the service at the networks behind it.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum Reach {
    Public,
    Anywhere,
}

impl Reach {
    pub fn check(self, address: IpAddr) -> Result<(), String> {
        if self == Self::Anywhere || is_public(address) {
            return Ok(());
        }
        Err("this is a loopback, private or link-local address; an admin can allow those with the account's \
             allow_private_networks"
            .to_owned())
    }

    /// Checks a host that is an address in any spelling, such as `127.1`. Names are checked when they are resolved.
    pub fn check_host(self, host: &str) -> Result<(), String> {
        match (host.parse(), url::Host::parse(host)) {
            (Ok(address), _) => self.check(address),
            (_, Ok(url::Host::Ipv4(address))) => self.check(address.into()),
            (_, Ok(url::Host::Ipv6(address))) => self.check(address.into()),
            _ => Ok(()),
        }
    }

    pub fn check_url(self, url: &url::Url) -> Result<(), String> {
        self.check_host(url.host_str().unwrap_or_default())
    }

    /// The allowed addresses of a host. Never empty.
    pub(super) async fn resolve(self, host: &str, port: u16) -> Result<Vec<SocketAddr>, String> {
        let found =
            tokio::net::lookup_host((host, port)).await.map_err(|error| format!("cannot look up {host}: {error}"))?;
        let mut refusal = "it has no address".to_owned();
        let allowed = found.filter(|address| self.check(address.ip()).map_err(|why| refusal = why).is_ok());
        let allowed: Vec<_> = allowed.collect();
        if allowed.is_empty() { Err(format!("{host} is refused: {refusal}")) } else { Ok(allowed) }
    }
}

impl reqwest::dns::Resolve for Reach {
    fn resolve(&self, name: reqwest::dns::Name) -> reqwest::dns::Resolving {
        let reach = *self;
        Box::pin(async move { Ok(Box::new(reach.resolve(name.as_str(), 0).await?.into_iter()) as reqwest::dns::Addrs) })
    }
}

pub fn is_public(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => is_public_v4(address),
        IpAddr::V6(address) => is_public_v6(address),
    }
}

fn is_public_v4(address: Ipv4Addr) -> bool {
    let reserved =
        matches!(address.octets(), [0 | 224..=255, ..] | [100, 64..=127, ..] | [192, 0, 0, _] | [198, 18 | 19, ..]);
    !(reserved || address.is_loopback() || address.is_private() || address.is_link_local())
}

fn is_public_v6(address: Ipv6Addr) -> bool {
    let embedded = |high: u16, low: u16| is_public_v4(Ipv4Addr::from(u32::from(high) << 16 | u32::from(low)));
    match address.segments() {
        // Mapped, NAT64 and 6to4 addresses lead to the IPv4 address inside them.
        [0, 0, 0, 0, 0, 0xffff, high, low] | [0x64, 0xff9b, 0, 0, 0, 0, high, low] | [0x2002, high, low, ..] => {
            embedded(high, low)
        }
        // Teredo hides one.
        [0x2001, 0, ..] => false,
        [first, ..] => first & 0xe000 == 0x2000,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_public_addresses_are_within_a_tenants_reach() {
        let private = "127.0.0.1 127.1 2130706433 0x7f.0.0.1 0.0.0.0 10.1.2.3 172.16.0.1 192.168.1.1 169.254.1.1 \
            100.64.0.1 224.0.0.1 255.255.255.255 :: ::1 [::1] fe80::1 fd00::1 ff02::1 ::ffff:10.0.0.1 64:ff9b::7f00:1 \
            2002:c0a8:101::1";
        for host in private.split(' ') {
            assert!(Reach::Public.check_host(host).is_err(), "{host}");
            assert!(Reach::Anywhere.check_host(host).is_ok(), "{host}");
        }
        for host in ["203.0.113.7", "172.32.0.1", "2001:db8::1", "::ffff:203.0.113.7", "origin.example"] {
            assert!(Reach::Public.check_host(host).is_ok(), "{host}");
        }
    }
}
