//! Playing from and publishing to an RTMP server, with the commands that common encoders send.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::connection::{Command, Connection, Incoming, USER_CONTROL};
use super::endpoint::Endpoint;
use super::login;
use crate::media::fault::Fault;
use crate::media::formats::amf::Amf;
use crate::media::formats::flv::Tag;
use crate::media::output::Progress;
use crate::media::work::within;
use crate::net::{MAX_REDIRECTS, Network};
use crate::stream::codec::{CODECS, Codec};
use crate::stream::{Kind, Scheme};

const SETUP_DEADLINE: Duration = Duration::from_secs(10);
const CONNECT: f64 = 1.0;
const CREATE_STREAM: f64 = 4.0;
const BUFFER_MS: u32 = 3000;
/// The bit of Enhanced RTMP's `capsEx` that lets a server ask for a reconnect.
const CAN_RECONNECT: u8 = 1;
const READS_MULTITRACK_AND_MOD_EX: u8 = 2 | 4;
/// Keeps two servers that each send us to the other from doing so at full speed.
const SHORTEST_STAY: Duration = Duration::from_millis(500);

/// Why a connection does not go on.
pub enum Stop {
    /// The server wants us at this URL. Empty means the same one, afresh.
    Moved(String),
    Failed(Fault),
}

impl From<Fault> for Stop {
    fn from(fault: Fault) -> Self {
        Self::Failed(fault)
    }
}

pub struct Client {
    pub connection: Connection,
    pub stream: u32,
    pub may_move_at: Instant,
}

impl Client {
    pub async fn play(network: &Network, endpoint: &mut Endpoint) -> Result<Self, Fault> {
        Self::open(network, endpoint, &Arc::default(), false).await
    }

    pub async fn publish(network: &Network, endpoint: &mut Endpoint, progress: &Arc<Progress>) -> Result<Self, Fault> {
        Self::open(network, endpoint, progress, true).await
    }

    /// Follows redirects, and leaves `endpoint` where they led.
    async fn open(
        network: &Network,
        endpoint: &mut Endpoint,
        progress: &Arc<Progress>,
        publishes: bool,
    ) -> Result<Self, Fault> {
        let follow = async {
            for _ in 0..=MAX_REDIRECTS {
                let start = async {
                    let client = Self::connect(network, endpoint, progress, publishes).await?;
                    let name = endpoint.stream_name.expose();
                    if publishes { client.start_publishing(name).await } else { client.start_playing(name).await }
                };
                match start.await {
                    Ok(client) => return Ok(client),
                    Err(Stop::Failed(fault)) => return Err(fault),
                    Err(Stop::Moved(place)) => endpoint.move_to(&place)?,
                }
            }
            Err("too many redirects".into())
        };
        within(SETUP_DEADLINE, "no answer", follow).await
    }

    async fn start_playing(mut self, stream_name: &str) -> Result<Self, Stop> {
        self.create_stream().await?;
        self.connection.expect_media();
        let any_start = Amf::Number(-2000.0);
        self.connection.command(self.stream, "play", 0.0, &[Amf::Null, stream_name.into(), any_start]);
        let buffer_length = [&[0, 3], &self.stream.to_be_bytes()[..], &BUFFER_MS.to_be_bytes()].concat();
        self.connection.control(USER_CONTROL, &buffer_length);
        Ok(self)
    }

    async fn start_publishing(mut self, stream_name: &str) -> Result<Self, Stop> {
        let named = [Amf::Null, stream_name.into()];
        self.connection.command(0, "releaseStream", 2.0, &named);
        self.connection.command(0, "FCPublish", 3.0, &named);
        self.create_stream().await?;
        self.connection.command(self.stream, "publish", 5.0, &[&named[..], &["live".into()]].concat());
        self.await_command(|command| command.name() == "onStatus" && code(command) == "NetStream.Publish.Start")
            .await?;
        Ok(self)
    }

    /// Waits until the server refuses the stream, sends us on or hangs up. Safe to cancel.
    pub async fn stop(&mut self) -> Stop {
        self.await_command(|_| false).await.err().unwrap_or_else(|| Fault::new("the server hung up").into())
    }

    pub async fn unpublish(mut self, stream_name: &str, patience: Duration) {
        self.connection.command(0, "FCUnpublish", 6.0, &[Amf::Null, stream_name.into()]);
        self.connection.command(0, "deleteStream", 7.0, &[Amf::Null, Amf::Number(self.stream.into())]);
        self.connection.close(patience).await;
    }

    /// A server that wants a login refuses twice, each time saying what to add to the application's name.
    async fn connect(
        network: &Network,
        endpoint: &Endpoint,
        progress: &Arc<Progress>,
        publishes: bool,
    ) -> Result<Self, Stop> {
        let Endpoint { scheme, host, port, authority, .. } = endpoint;
        let mut login_query = String::new();
        for _ in 0..3 {
            let socket = network.open(host, *port, *scheme == Scheme::Rtmps).await.map_err(Fault::from)?;
            let connection = Connection::as_client(socket, progress.clone()).await?;
            let mut client = Self { connection, stream: 0, may_move_at: Instant::now() + SHORTEST_STAY };
            let app = format!("{}{login_query}", endpoint.app);
            let fields =
                connect_fields(&app, &format!("{scheme}://{authority}/{app}"), publishes, &endpoint.extra_codecs);
            client.connection.command(0, "connect", CONNECT, &[fields]);
            let refusal = match client.await_result(CONNECT).await {
                Err(Stop::Failed(refusal)) => refusal,
                outcome => return outcome.map(|_| client),
            };
            let answer = endpoint.login.as_ref().and_then(|login| login::answer(&refusal.to_string(), login));
            login_query = format!("{}{}", if endpoint.app.contains('?') { '&' } else { '?' }, answer.ok_or(refusal)?);
        }
        Err(Fault::new("the server did not accept the login").into())
    }

    async fn create_stream(&mut self) -> Result<(), Stop> {
        self.connection.command(0, "createStream", CREATE_STREAM, &[Amf::Null]);
        self.stream = self.await_result(CREATE_STREAM).await?.argument().number().unwrap_or(1.0) as u32;
        Ok(())
    }

    async fn await_result(&mut self, transaction: f64) -> Result<Command, Stop> {
        self.await_command(|command| command.name() == "_result" && command.transaction() == transaction).await
    }

    async fn await_command(&mut self, wanted: impl Fn(&Command) -> bool) -> Result<Command, Stop> {
        loop {
            if let Incoming::Command(command) = self.connection.receive().await?
                && wanted(refusal_or(&command)?)
            {
                return Ok(command);
            }
        }
    }

    /// The next tag, or `None` once the server says that the stream is over.
    pub async fn next_tag(&mut self) -> Result<Option<Tag>, Stop> {
        loop {
            match self.connection.receive().await? {
                Incoming::Media(tag) => return Ok(Some(tag)),
                Incoming::StreamEnd => return Ok(None),
                Incoming::Command(command) => match code(refusal_or(&command)?) {
                    "NetStream.Play.Stop" | "NetStream.Play.UnpublishNotify" | "NetStream.Play.Complete" => {
                        return Ok(None);
                    }
                    _ => {}
                },
            }
        }
    }
}

fn connect_fields(app: &str, url: &str, publishes: bool, extra_codecs: &[String]) -> Amf {
    let mut fields = vec![("app", app.into())];
    if publishes {
        fields.extend([("type", "nonprivate".into()), ("flashVer", "FMLE/3.0 (compatible; relaymeter)".into())]);
        fields.push(("tcUrl", url.into()));
    } else {
        fields.extend([("flashVer", "LNX 9,0,124,2".into()), ("tcUrl", url.into()), ("fpad", Amf::Boolean(false))]);
        let abilities =
            [("capabilities", 15.0), ("audioCodecs", 4071.0), ("videoCodecs", 252.0), ("videoFunction", 1.0)];
        fields.extend(abilities.map(|(name, flags)| (name, Amf::Number(flags))));
    }
    let abilities = if publishes { CAN_RECONNECT } else { CAN_RECONNECT | READS_MULTITRACK_AND_MOD_EX };
    fields.push(("capsEx", Amf::Number(abilities.into())));
    // A publisher of the usual codecs sends no list, which every server is known to take.
    if !publishes || !extra_codecs.is_empty() {
        let may_flow =
            |codec: &&Codec| !publishes || !codec.on_request || extra_codecs.iter().any(|name| name == codec.name);
        let video = CODECS.iter().filter(|codec| codec.kind == Kind::Video).filter(may_flow);
        let codes = video.filter_map(|codec| codec.fourcc).map(|code| Amf::Text(code.escape_ascii().to_string()));
        fields.push(("fourCcList", Amf::List(codes.collect())));
    }
    Amf::object(fields)
}

fn code(command: &Command) -> &str {
    command.argument().field("code").text()
}

fn refusal_or(command: &Command) -> Result<&Command, Stop> {
    let details = command.argument();
    if code(command) == "NetConnection.Connect.ReconnectRequest" {
        return Err(Stop::Moved(details.field("tcUrl").text().to_owned()));
    }
    let redirects = [details.field("ex").field("redirect"), details.field("ex.redirect")].map(Amf::text);
    if let Some(place) = redirects.into_iter().find(|place| !place.is_empty()) {
        return Err(Stop::Moved(place.to_owned()));
    }
    // Servers that do not know releaseStream and FCPublish refuse them and go on.
    let refused = match command.name() {
        "_error" => ![2.0, 3.0].contains(&command.transaction()),
        "onStatus" | "_result" => details.field("level").text() == "error",
        _ => false,
    };
    let description = details.field("description").text();
    if refused {
        Err(Fault::new(format!("the server refused: {} {description}", code(command))).into())
    } else {
        Ok(command)
    }
}
