//! Greeting encoders, and sending each to the process that should have its stream.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::net::{TcpListener, TcpStream};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tracing::Instrument;

use super::UNKNOWN_KEY;
use super::greetings::{Greeting, Greetings};
use crate::limits::Descriptors;
use crate::media::fault::Fault;
use crate::media::protocols::rtmp::Publisher;
use crate::media::work::{guarded, within};
use crate::secret::Secret;

const APP: &str = "live";
const GREETING_DEADLINE: Duration = Duration::from_secs(5);

/// An encoder that has asked to publish and waits for the answer.
pub(crate) struct Arrival {
    pub socket: OwnedFd,
    /// All that it has sent. Read again, it puts any process in the state of the one that greeted it.
    pub transcript: Vec<u8>,
}

pub(crate) type Destination = Box<dyn FnOnce(Arrival) + Send>;

/// Says where a publisher with this key goes, or why it is refused.
pub(crate) type Gate = dyn Fn(Secret) -> BoxFuture<'static, Result<Destination, &'static str>> + Send + Sync;

/// Once `closing` is cancelled, it returns when the encoders that have begun their greeting have been dealt with.
pub(crate) async fn greet_encoders(listener: TcpListener, gate: Arc<Gate>, closing: CancellationToken) {
    let (greetings, under_way) = (Greetings::new(Descriptors::of_process().ingest_greetings), TaskTracker::new());
    while let Some(accepted) = closing.run_until_cancelled(listener.accept()).await {
        let Ok((socket, peer)) = accepted else {
            // Usually the process is out of file descriptors, which takes a moment to mend.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let (gate, greeting) = (gate.clone(), greetings.admit().await);
        let greeted = async move {
            if let Err(fault) = guarded(greet(socket, &*gate, greeting)).await {
                tracing::info!(cause = %fault, "an encoder's connection ended");
            }
        };
        under_way.spawn(greeted.instrument(tracing::error_span!("ingest", %peer)));
    }
    drop(listener);
    under_way.close();
    under_way.wait().await;
}

async fn greet(socket: TcpStream, gate: &Gate, greeting: Greeting) -> Result<(), Fault> {
    let greet = async {
        socket.set_nodelay(true)?;
        socket.readable().await?;
        greeting.has_spoken();
        let copy = socket.as_fd().try_clone_to_owned()?;
        Ok((Publisher::greet(Box::new(socket)).await?, copy))
    };
    let (mut publisher, socket) = greeting.run(within(GREETING_DEADLINE, "no publish", greet)).await?;
    match admit(&mut publisher, gate).await {
        Ok(send) => {
            send(Arrival { socket, transcript: greeting.run(publisher.into_transcript()).await? });
            Ok(())
        }
        Err(why) => {
            greeting.run(publisher.refuse(why).map(Ok)).await?;
            Err(why.into())
        }
    }
}

/// A key may itself hold a `?`, so it is tried whole first.
async fn admit(publisher: &mut Publisher, gate: &Gate) -> Result<Destination, &'static str> {
    if publisher.app != APP {
        return Err(UNKNOWN_KEY);
    }
    match gate(publisher.key.clone()).await {
        Err(UNKNOWN_KEY) if publisher.drop_key_options() => gate(publisher.key.clone()).await,
        answer => answer,
    }
}
