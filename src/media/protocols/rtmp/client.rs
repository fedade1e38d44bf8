//! Playing from and publishing to an RTMP server, with the commands that common encoders send.

use std::sync::Arc;
use std::time::Duration;

use super::connection::{Command, Connection, Incoming, USER_CONTROL};
use super::login;
use crate::media::fault::Fault;
use crate::media::formats::amf::Amf;
use crate::media::formats::flv::Tag;
use crate::media::output::Progress;
use crate::media::source::Tags;
use crate::media::work::within;
use crate::net::Network;
use crate::secret::Secret;
use crate::stream::codec::{CODECS, Codec};
use crate::stream::{Kind, Scheme, UrlParts};

const SETUP_DEADLINE: Duration = Duration::from_secs(10);
const CONNECT: f64 = 1.0;
const CREATE_STREAM: f64 = 4.0;
const BUFFER_MS: u32 = 3000;

pub struct Endpoint<'a> {
    pub url: UrlParts<'a>,
    pub app: &'a str,
    pub stream_name: &'a str,
    pub login: Option<(String, Secret)>,
    /// Those that a publisher may send besides the usual ones.
    pub extra_codecs: &'a [String],
}

pub struct Client {
    pub connection: Connection,
    pub stream: u32,
}

impl Client {
    pub async fn play(network: &Network, endpoint: &Endpoint<'_>) -> Result<Self, Fault> {
        within(SETUP_DEADLINE, "no answer", async {
            let mut client = Self::connect(network, endpoint, &Arc::default(), false).await?;
            client.create_stream().await?;
            client.connection.expect_media();
            let any_start = Amf::Number(-2000.0);
            client.connection.command(client.stream, "play", 0.0, &[Amf::Null, endpoint.stream_name.into(), any_start]);
            let buffer_length = [&[0, 3], &client.stream.to_be_bytes()[..], &BUFFER_MS.to_be_bytes()].concat();
            client.connection.control(USER_CONTROL, &buffer_length);
            Ok(client)
        })
        .await
    }

    pub async fn publish(network: &Network, endpoint: &Endpoint<'_>, progress: &Arc<Progress>) -> Result<Self, Fault> {
        within(SETUP_DEADLINE, "no answer", async {
            let mut client = Self::connect(network, endpoint, progress, true).await?;
            let named = [Amf::Null, endpoint.stream_name.into()];
            client.connection.command(0, "releaseStream", 2.0, &named);
            client.connection.command(0, "FCPublish", 3.0, &named);
            client.create_stream().await?;
            client.connection.command(client.stream, "publish", 5.0, &[&named[..], &["live".into()]].concat());
            client
                .await_command(|command| command.name() == "onStatus" && code(command) == "NetStream.Publish.Start")
                .await?;
            Ok(client)
        })
        .await
    }

    /// Waits until the server refuses the stream or hangs up. Safe to cancel.
    pub async fn failure(&mut self) -> Fault {
        self.await_command(|_| false).await.err().unwrap_or_else(|| "the server hung up".into())
    }

    pub async fn unpublish(mut self, stream_name: &str, patience: Duration) {
        self.connection.command(0, "FCUnpublish", 6.0, &[Amf::Null, stream_name.into()]);
        self.connection.command(0, "deleteStream", 7.0, &[Amf::Null, Amf::Number(self.stream.into())]);
        self.connection.close(patience).await;
    }

    /// A server that wants a login refuses twice, each time saying what to add to the application's name.
    async fn connect(
        network: &Network,
        endpoint: &Endpoint<'_>,
        progress: &Arc<Progress>,
        publishes: bool,
    ) -> Result<Self, Fault> {
        let UrlParts { scheme, host, port, authority, .. } = endpoint.url;
        let mut login_query = String::new();
        for _ in 0..3 {
            let socket = network.open(host, port, scheme == Scheme::Rtmps).await?;
            let mut client = Self { connection: Connection::as_client(socket, progress.clone()).await?, stream: 0 };
            let app = format!("{}{login_query}", endpoint.app);
            let fields =
                connect_fields(&app, &format!("{scheme}://{authority}/{app}"), publishes, endpoint.extra_codecs);
            client.connection.command(0, "connect", CONNECT, &[fields]);
            let Err(refusal) = client.await_result(CONNECT).await else { return Ok(client) };
            let answer = endpoint.login.as_ref().and_then(|login| login::answer(&refusal.to_string(), login));
            login_query = format!("{}{}", if endpoint.app.contains('?') { '&' } else { '?' }, answer.ok_or(refusal)?);
        }
        Err("the server did not accept the login".into())
    }

    async fn create_stream(&mut self) -> Result<(), Fault> {
        self.connection.command(0, "createStream", CREATE_STREAM, &[Amf::Null]);
        self.stream = self.await_result(CREATE_STREAM).await?.argument().number().unwrap_or(1.0) as u32;
        Ok(())
    }

    async fn await_result(&mut self, transaction: f64) -> Result<Command, Fault> {
        self.await_command(|command| command.name() == "_result" && command.transaction() == transaction).await
    }

    async fn await_command(&mut self, wanted: impl Fn(&Command) -> bool) -> Result<Command, Fault> {
        loop {
            if let Incoming::Command(command) = self.connection.receive().await?
                && wanted(refusal_or(&command)?)
            {
                return Ok(command);
            }
        }
    }
}

impl Tags for Client {
    /// The next tag, or `None` once the server says that the stream is over.
    async fn next_tag(&mut self) -> Result<Option<Tag>, Fault> {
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
    // A publisher of the usual codecs greets as it always has, which every server is known to take.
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

fn refusal_or(command: &Command) -> Result<&Command, Fault> {
    // Servers that do not know releaseStream and FCPublish refuse them and go on.
    let refused = match command.name() {
        "_error" => ![2.0, 3.0].contains(&command.transaction()),
        "onStatus" | "_result" => command.argument().field("level").text() == "error",
        _ => false,
    };
    let description = command.argument().field("description").text();
    if refused { Err(format!("the server refused: {} {description}", code(command)).into()) } else { Ok(command) }
}
