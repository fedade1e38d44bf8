//! Playing over RTMP and RTMPS.

use futures_util::stream::try_unfold;

use super::client::{Client, Stop};
use super::endpoint::Endpoint;
use crate::media::context::Context;
use crate::media::fault::Fault;
use crate::media::formats::flv::Unpacker;
use crate::media::frames::Raw;
use crate::media::source::Reader;
use crate::net::Network;
use crate::stream::{LiveSource, TrackChoice, UrlParts};

pub async fn read(source: &LiveSource, url: UrlParts<'_>, context: &Context) -> Result<Reader, Fault> {
    let (app, stream_name) = url.app_and_stream().ok_or("the URL has no stream name")?;
    let (network, mut endpoint) = (context.network_for_source(), Endpoint::new(url, app, stream_name));
    endpoint.login = source.login();
    let client = Client::play(&network, &mut endpoint).await?;
    let player = Box::new(Player {
        network,
        endpoint,
        client,
        choice: source.tracks,
        unpacker: Unpacker::choosing(source.tracks),
    });
    Ok(Reader::new(try_unfold(player, async |mut player| Ok(player.next().await?.map(|raw| (raw, player))))))
}

struct Player {
    network: Network,
    endpoint: Endpoint,
    client: Client,
    choice: TrackChoice,
    unpacker: Unpacker,
}

impl Player {
    async fn next(&mut self) -> Result<Option<Raw>, Fault> {
        loop {
            if let Some(raw) = self.unpacker.next_ready() {
                return Ok(Some(raw));
            }
            match self.client.next_tag().await {
                Ok(Some(tag)) => self.unpacker.read(tag)?,
                Ok(None) => return Ok(None),
                Err(Stop::Failed(fault)) => return Err(fault),
                Err(Stop::Moved(place)) => {
                    self.endpoint.move_to(&place)?;
                    tokio::time::sleep_until(self.client.may_move_at).await;
                    self.client = Box::pin(Client::play(&self.network, &mut self.endpoint)).await?;
                    self.unpacker = Unpacker::choosing(self.choice);
                    return Ok(Some(Raw::Cut));
                }
            }
        }
    }
}
