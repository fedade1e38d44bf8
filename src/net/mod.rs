//! Every connection that the service makes for a user starts here, so that the address rule sees them all.

mod certificate;
mod icy;
pub(crate) mod rounds;
mod rule;

use std::error::Error;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, UdpSocket};
use tokio::time::timeout;

pub(crate) use certificate::{Certificate, Decrypt};
pub(crate) use icy::is_not_http;
pub use rule::{Reach, is_public};

#[allow(deprecated)]
pub use crate::released::net::RTSP_REFUSAL;

const CONNECT_DEADLINE: Duration = Duration::from_secs(10);
pub(crate) const MAX_REDIRECTS: usize = 5;
pub(crate) const USER_AGENT: &str = concat!("relaymeter/", env!("CARGO_PKG_VERSION"));
/// Little may wait unsent in the kernel, so that a frozen peer is noticed and its backlog is not counted as sent.
#[cfg(target_os = "linux")]
const MAX_UNSENT_BYTES: u32 = 128 * 1024;

pub trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}
impl<S: AsyncRead + AsyncWrite + Send + Unpin> Socket for S {}

#[derive(Debug, thiserror::Error)]
#[error("{text}")]
pub(crate) struct ConnectError {
    text: String,
    source: Option<std::io::Error>,
}

#[derive(Clone)]
pub struct Networks {
    public: Network,
    anywhere: Network,
}

/// Connects within one [`Reach`].
#[derive(Clone)]
pub struct Network {
    reach: Reach,
    tls: tokio_rustls::TlsConnector,
    http: reqwest::Client,
    http_without_redirects: reqwest::Client,
    /// Only for a live source's connections.
    batching: Option<rounds::Batching>,
}

impl Networks {
    /// Trusts the system's certificate authorities, and those in `ca_file`.
    pub fn new(ca_file: Option<&Path>) -> anyhow::Result<Self> {
        Self::trusting(&Self::read_authorities(ca_file)?)
    }

    /// The certificates in a PEM file, as DER.
    pub(crate) fn read_authorities(ca_file: Option<&Path>) -> anyhow::Result<Vec<Vec<u8>>> {
        let Some(path) = ca_file else { return Ok(Vec::new()) };
        let own = CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
        let own = own.with_context(|| format!("cannot read {}", path.display()))?;
        let (usable, _) = rustls::RootCertStore::empty().add_parsable_certificates(own.iter().cloned());
        anyhow::ensure!(usable > 0, "{} holds no PEM certificate", path.display());
        Ok(own.iter().map(|certificate| certificate.to_vec()).collect())
    }

    /// Trusts the system's certificate authorities, and these.
    pub(crate) fn trusting(authorities: &[Vec<u8>]) -> anyhow::Result<Self> {
        let mut roots = rustls::RootCertStore::empty();
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        roots.add_parsable_certificates(authorities.iter().map(|der| CertificateDer::from(der.as_slice())));
        let tls = rustls::ClientConfig::builder_with_provider(cryptography())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots)
            .with_no_client_auth();
        Ok(Self { public: Network::new(Reach::Public, &tls)?, anywhere: Network::new(Reach::Anywhere, &tls)? })
    }

    pub fn within(&self, reach: Reach) -> Network {
        if reach == Reach::Anywhere { self.anywhere.clone() } else { self.public.clone() }
    }
}

impl Network {
    fn new(reach: Reach, tls: &rustls::ClientConfig) -> anyhow::Result<Self> {
        let redirects = reqwest::redirect::Policy::custom(move |attempt| match reach.check_url(attempt.url()) {
            Err(refusal) => attempt.error(refusal),
            Ok(()) if attempt.previous().len() > MAX_REDIRECTS => attempt.error("too many redirects"),
            Ok(()) => attempt.follow(),
        });
        let client = |redirects| {
            reqwest::Client::builder()
                .tls_backend_preconfigured(tls.clone())
                .dns_resolver(reach)
                .redirect(redirects)
                // A proxy would resolve names out of the rule's sight, and a referer would pass signed queries on.
                .no_proxy()
                .referer(false)
                .connect_timeout(CONNECT_DEADLINE)
                .pool_idle_timeout(Duration::from_secs(15))
                .user_agent(USER_AGENT)
                .build()
        };
        let (http, http_without_redirects) = (client(redirects)?, client(reqwest::redirect::Policy::none())?);
        Ok(Self { reach, tls: Arc::new(tls.clone()).into(), http, http_without_redirects, batching: None })
    }

    /// The sockets that it opens are read in rounds.
    pub(crate) fn in_rounds(self, batching: rounds::Batching) -> Self {
        Self { batching: Some(batching), ..self }
    }

    pub fn reach(&self) -> Reach {
        self.reach
    }

    /// For protocols whose sockets are not ours. IPv4 is preferred, as there is no second try.
    pub async fn resolve(&self, host: &str, port: u16) -> Result<SocketAddr, String> {
        let addresses = self.reach.resolve(host, port).await?;
        Ok(*addresses.iter().find(|address| address.is_ipv4()).unwrap_or(&addresses[0]))
    }

    /// The name is looked up again on every call.
    pub async fn connect(&self, host: &str, port: u16, tls: bool) -> Result<Box<dyn Socket>, String> {
        self.open(host, port, tls).await.map_err(|error| error.text)
    }

    /// As [`Network::connect`], keeping the system's error.
    pub(crate) async fn open(&self, host: &str, port: u16, tls: bool) -> Result<Box<dyn Socket>, ConnectError> {
        let plain = |text| ConnectError { text, source: None };
        let addresses = self.reach.resolve(host, port).await.map_err(plain)?;
        let deadline_each = CONNECT_DEADLINE / addresses.len().min(3) as u32;
        let mut source = None;
        for address in addresses {
            match timeout(deadline_each, TcpStream::connect(address)).await {
                Ok(Ok(socket)) => {
                    let secured = match self.batching.clone() {
                        Some(batching) => self.secure(rounds::InRounds::new(tuned(socket), batching), host, tls).await,
                        None => self.secure(tuned(socket), host, tls).await,
                    };
                    return secured.map_err(plain);
                }
                Ok(Err(error)) => source = Some(error),
                Err(_) => source = None,
            }
        }
        let cause = source.as_ref().map_or("no answer".to_owned(), ToString::to_string);
        Err(ConnectError { text: format!("cannot connect to {host}:{port}: {cause}"), source })
    }

    async fn secure(&self, socket: impl Socket + 'static, host: &str, tls: bool) -> Result<Box<dyn Socket>, String> {
        if !tls {
            return Ok(Box::new(socket));
        }
        let failed = |error: &dyn Error| format!("TLS with {host} failed: {error}");
        let name = ServerName::try_from(host.to_owned()).map_err(|error| failed(&error))?;
        Ok(Box::new(self.tls.connect(name, socket).await.map_err(|error| failed(&error))?))
    }

    pub fn request(&self, method: reqwest::Method, url: &url::Url) -> Result<reqwest::RequestBuilder, String> {
        // Literal addresses never reach the resolver.
        self.reach.check_url(url)?;
        Ok(self.http.request(method, url.clone()))
    }

    /// Leaves redirects to the caller.
    pub(crate) fn get(&self, url: &url::Url) -> Result<reqwest::RequestBuilder, String> {
        self.ask(reqwest::Method::GET, url)
    }

    /// Follows no redirect, which could turn the POST into a GET that succeeds.
    pub fn post(&self, url: &url::Url) -> Result<reqwest::RequestBuilder, String> {
        self.ask(reqwest::Method::POST, url)
    }

    /// Follows no redirect.
    pub(crate) fn ask(&self, method: reqwest::Method, url: &url::Url) -> Result<reqwest::RequestBuilder, String> {
        self.reach.check_url(url)?;
        Ok(self.http_without_redirects.request(method, url.clone()))
    }
}

#[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds without CMake and serves sqlx too")]
fn cryptography() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

/// Connected, so that only this peer is heard, and "port unreachable" comes back as an error.
pub(crate) async fn udp_to(peer: SocketAddr) -> std::io::Result<UdpSocket> {
    let any = if peer.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind(SocketAddr::new(any, 0)).await?;
    socket.connect(peer).await?;
    Ok(socket)
}

pub(crate) fn tuned(socket: TcpStream) -> TcpStream {
    // Both are tuning: the connection works without them.
    let _ = socket.set_nodelay(true);
    #[cfg(target_os = "linux")]
    let _ = socket2::SockRef::from(&socket).set_tcp_notsent_lowat(MAX_UNSENT_BYTES);
    socket
}

/// An HTTP client error's root cause. The URL, which may be signed, is left out.
pub fn describe(error: reqwest::Error) -> String {
    let error = error.without_url();
    let causes = std::iter::successors(Some(&error as &dyn Error), |error| (*error).source());
    causes.last().map(ToString::to_string).unwrap_or_default()
}
