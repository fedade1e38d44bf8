//! A handler's way to have its connection served by somebody else, from its own request on.

use std::convert::Infallible;
use std::os::fd::OwnedFd;

use axum::http::request::Parts;
use tokio::sync::mpsc;

/// In the extensions of every request that came over a connection.
#[derive(Clone)]
pub(in crate::api) struct Handover {
    pub(super) departures: mpsc::Sender<Departure>,
    /// Takes a connection back, with what has been read of its next request.
    pub returns: mpsc::UnboundedSender<(OwnedFd, Vec<u8>)>,
}

pub(super) struct Departure {
    pub head: Vec<u8>,
    pub to: Box<dyn FnOnce(OwnedFd, Vec<u8>) + Send>,
}

impl Handover {
    /// `to` gets the socket and all that has been read of it. The handler is dropped before this returns.
    pub async fn leave(&self, request: &Parts, to: impl FnOnce(OwnedFd, Vec<u8>) + Send + 'static) -> Infallible {
        let _ = self.departures.send(Departure { head: head_of(request), to: Box::new(to) }).await;
        std::future::pending().await
    }
}

/// As it came over the connection.
pub(in crate::api) fn head_of(request: &Parts) -> Vec<u8> {
    let target = request.uri.path_and_query().map_or("/", |target| target.as_str());
    let mut head = format!("{} {target} {:?}\r\n", request.method, request.version).into_bytes();
    for (name, value) in &request.headers {
        head.extend([name.as_ref(), b": ".as_slice(), value.as_bytes(), b"\r\n"].concat());
    }
    head.extend(b"\r\n");
    head
}
