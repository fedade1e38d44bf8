//! Greeting RTMP encoders, and sending each to the process that should have its stream.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use tokio::net::{TcpListener, TcpStream};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tracing::Instrument;

use super::gate::{Arrival, Destination, Gate, UNKNOWN_KEY, no_passphrase};
use super::greetings::{Greeting, Greetings};
use crate::limits::Descriptors;
use crate::media::fault::Fault;
use crate::media::protocols::rtmp::Publisher;
use crate::media::work::{guarded, within};
use crate::net::Decrypt;
use crate::secret::Secret;

const APP: &str = "live";
const GREETING_DEADLINE: Duration = Duration::from_secs(5);

/// Once `closing` is cancelled, it returns when the encoders that have begun their greeting have been dealt with.
pub(crate) async fn greet_encoders(
    listener: TcpListener,
    decrypt: Option<Decrypt>,
    gate: Arc<Gate>,
    closing: CancellationToken,
) {
    let (greetings, under_way) = (Greetings::new(Descriptors::of_process().ingest_greetings), TaskTracker::new());
    while let Some(accepted) = closing.run_until_cancelled(listener.accept()).await {
        let Ok((socket, peer)) = accepted else {
            // Usually the process is out of file descriptors, which takes a moment to mend.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let (decrypt, gate, greeting) = (decrypt.clone(), gate.clone(), greetings.admit().await);
        let greeted = async move {
            if let Err(fault) = guarded(greet(socket, decrypt, &*gate, greeting)).await {
                tracing::info!(cause = %fault, "an encoder's connection ended");
            }
        };
        under_way.spawn(greeted.instrument(tracing::error_span!("ingest", %peer)));
    }
    drop(listener);
    under_way.close();
    under_way.wait().await;
}

async fn greet(socket: TcpStream, decrypt: Option<Decrypt>, gate: &Gate, greeting: Greeting) -> Result<(), Fault> {
    let greet = async {
        socket.set_nodelay(true)?;
        socket.readable().await?;
        greeting.has_spoken();
        let socket = match decrypt {
            Some(decrypt) => decrypt(socket)?,
            None => socket,
        };
        let copy = socket.as_fd().try_clone_to_owned()?;
        Ok((Publisher::greet(Box::new(socket)).await?, copy))
    };
    let (mut publisher, socket) = greeting.run(within(GREETING_DEADLINE, "no publish", greet)).await?;
    match admit(&mut publisher, gate).await {
        Ok(send) => {
            send(Arrival::Rtmp { socket, transcript: greeting.run(publisher.into_transcript()).await? });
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
    let ask = |key: &Secret| gate(key.clone(), no_passphrase());
    let answer = match ask(&publisher.key).await {
        Err(UNKNOWN_KEY) if publisher.drop_key_options() => ask(&publisher.key).await,
        answer => answer,
    };
    answer.map(|(destination, _)| destination)
}
