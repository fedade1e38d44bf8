//! Receiving an RTMP encoder that has been admitted.

use std::os::fd::OwnedFd;
use std::time::Duration;

use tokio::net::TcpStream;

use super::{Ingest, SILENCE_DEADLINE, log_peer};
use crate::media::fault::Fault;
use crate::media::protocols::rtmp::{Publisher, Received};
use crate::media::work::within;
use crate::stream::status::IngestProtocol;

const REPLAY_DEADLINE: Duration = Duration::from_secs(1);

pub async fn receive(ingest: &Ingest, socket: OwnedFd, transcript: Vec<u8>) -> Result<(), Fault> {
    let socket = TcpStream::from_std(socket.into())?;
    socket.peer_addr().into_iter().for_each(log_peer);
    let mut publisher = within(REPLAY_DEADLINE, "no publish", Publisher::resume(Box::new(socket), &transcript)).await?;
    let registration = match ingest.register_over(IngestProtocol::Rtmp, &publisher.key) {
        Ok(registration) => registration,
        Err(why) => {
            publisher.refuse(why).await;
            return Err(why.into());
        }
    };
    publisher.accept();
    let forward = async {
        while let Received::Tag(tag) = within(SILENCE_DEADLINE, "no media", publisher.receive()).await? {
            registration.forward(tag);
        }
        Ok(())
    };
    registration.receive(forward).await
}
