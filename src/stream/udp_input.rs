//! Where an encoder sends MPEG-TS over plain UDP, which carries no key.

use std::net::{IpAddr, Ipv4Addr};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::input::{Checked, require};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct UdpInput {
    /// One of the service's `udp_listen` ports.
    pub port: u16,
    /// An IPv4 multicast group to join.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    pub group: Option<Ipv4Addr>,
    /// The only address that is listened to. Unless set, whoever sends first is the encoder.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    pub sender: Option<IpAddr>,
}

impl UdpInput {
    pub(super) fn check(&self) -> Checked {
        let problem = "must be a multicast address, from 224.0.0.0 to 239.255.255.255";
        require(self.group.is_none_or(|group| group.is_multicast()), "group", problem)
    }

    /// What no two tasks can have at once.
    pub(crate) fn place(&self) -> String {
        format!("{}:{}", self.group.unwrap_or(Ipv4Addr::UNSPECIFIED), self.port)
    }
}
