//! The processes of `serve`, and what passes between them.
//!
//! ```text
//! supervisor ── holds the listening sockets; starts, watches and reloads the rest
//!  ├─ controller ── API, store, placement, books
//!  │   └─ tls ── only with a certificate
//!  └─ worker × cores ── owners and relays of their tasks
//!      └─ codec × as needed (see `media::codec`)
//! ```

mod channel;
pub(crate) mod control;
pub(crate) mod controller;
mod logging;
mod messages;
pub(crate) mod setup;
mod signatures;
pub(crate) mod supervisor;
pub(crate) mod tls;
pub(crate) mod worker;

use std::time::Duration;

/// How often a child tells the supervisor that it is alive.
const ALIVE_INTERVAL: Duration = Duration::from_millis(500);
