//! An address with a run of ports.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// Written as `0.0.0.0:5000-5099`, or with one port.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct PortRange {
    pub address: IpAddr,
    pub first: u16,
    pub last: u16,
}

impl PortRange {
    pub fn contains(&self, port: u16) -> bool {
        (self.first..=self.last).contains(&port)
    }
}

impl FromStr for PortRange {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let read = || {
            let (start, last) = text.split_once('-').map_or((text, None), |(start, last)| (start, Some(last)));
            let start: SocketAddr = start.parse().ok()?;
            let (first, last) = (start.port(), last.map_or(Some(start.port()), |last| last.parse().ok())?);
            (1..=last).contains(&first).then_some(Self { address: start.ip(), first, last })
        };
        read().ok_or("must be an address with ports, such as 0.0.0.0:5000-5099")
    }
}

impl TryFrom<String> for PortRange {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl fmt::Display for PortRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", SocketAddr::new(self.address, self.first), self.last)
    }
}

impl From<PortRange> for String {
    fn from(range: PortRange) -> Self {
        range.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_runs_upwards_from_a_real_port() {
        let read = |text: &str| text.parse::<PortRange>().ok().map(String::from);
        assert_eq!(read("[::1]:5000").as_deref(), Some("[::1]:5000-5000"));
        assert_eq!(read("0.0.0.0:5000-5099").as_deref(), Some("0.0.0.0:5000-5099"));
        for text in ["5000-5099", "0.0.0.0:0-9", "0.0.0.0:9-8", "0.0.0.0:9-", "0.0.0.0:9-70000"] {
            assert_eq!(read(text), None, "{text}");
        }
    }
}
