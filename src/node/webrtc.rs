//! Bringing WebRTC sessions and their workers together. A session's name has its worker's pid, and its secrets follow
//! from that name, so nothing is kept here and any later controller can go on.

use std::net::SocketAddr;
use std::sync::Arc;

use super::Node;
use super::pool::{Outgoing, WorkerHandle};
use crate::media::engine::{Purpose, Signal};
use crate::media::webrtc::{Knock, Offer, Refusal, own_addresses};
use crate::secret::Secret;

pub(crate) const WEBRTC_OFF: &str = "WebRTC is off; start the service with --webrtc-listen";
const PID_DIGITS: usize = 8;

#[derive(Clone, Copy)]
pub(crate) struct WebRtc<'a> {
    node: &'a Node,
}

pub(crate) struct Session {
    /// Whoever knows it may end the session. The name alone would not do, since checks carry that in the clear.
    pub id: String,
    pub answer: String,
}

impl Node {
    pub(crate) fn webrtc(&self) -> WebRtc<'_> {
        WebRtc { node: self }
    }
}

impl WebRtc<'_> {
    pub fn note_port(&self, port: SocketAddr) {
        let _ = self.node.webrtc_port.set(port);
    }

    pub fn port(&self) -> Result<SocketAddr, Refusal> {
        self.node.webrtc_port.get().copied().ok_or_else(|| Refusal::new(503, WEBRTC_OFF))
    }

    pub fn password_of(&self, session: &str) -> Secret {
        Secret::new(self.node.vault.fingerprint("ice password", &Secret::new(session)))
    }

    pub async fn begin(&self, worker: &WorkerHandle, sdp: String, purpose: Purpose) -> Result<Session, Refusal> {
        let port = self.port()?;
        let addresses = match self.node.config.webrtc_public_address {
            Some(public) => vec![public.with_usual_port(port.port())],
            None => own_addresses(port).map_err(|cause| Refusal::new(503, cause))?,
        };
        let session = format!("{:0PID_DIGITS$x}{}", worker.pid, hex::encode(crate::random::bytes::<8>()));
        let (id, password) = (self.id_of(&session), self.password_of(&session));
        let answer =
            worker.answer(Offer { sdp: Secret::new(sdp), session, password, port, addresses }, purpose).await?;
        Ok(Session { id: id.expose().to_owned(), answer })
    }

    pub fn pass_on(&self, knock: Knock) {
        if let Some(worker) = self.worker_of(&knock.session) {
            worker.knock(knock);
        }
    }

    /// False if the id is not one of this node's.
    pub fn end(&self, id: &str) -> bool {
        let session = id.split('-').next().unwrap_or_default();
        let worker = self.worker_of(session).filter(|_| self.id_of(session).is(id));
        worker.map(|worker| worker.send(Outgoing::WebRtc(Signal::End { session: session.to_owned() }, None))).is_some()
    }

    fn id_of(&self, session: &str) -> Secret {
        let signed = Secret::new(format!("{}\n{session}", self.node.config.node_id()));
        Secret::new(format!("{session}-{}", self.node.vault.fingerprint("webrtc session", &signed)))
    }

    fn worker_of(&self, session: &str) -> Option<Arc<WorkerHandle>> {
        let pid = u32::from_str_radix(session.get(..PID_DIGITS)?, 16).ok()?;
        self.node.boot.pool.all().into_iter().find(|worker| worker.pid == pid)
    }
}
