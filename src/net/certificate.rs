//! The service's own certificate.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, anyhow, ensure};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use serde::{Deserialize, Serialize};
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;

use crate::secret::Secret;

/// Takes a connection that is about to speak TLS, and gives one that carries its plain text. That is a Unix socket,
/// which reads and writes alike and can go to another process.
pub(crate) type Decrypt = Arc<dyn Fn(TcpStream) -> std::io::Result<TcpStream> + Send + Sync>;

/// Both as PEM.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Certificate {
    chain: String,
    key: Secret,
}

impl Certificate {
    pub fn read(chain: &Path, key: &Path) -> anyhow::Result<Self> {
        let text = |path: &Path| {
            let bytes = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
            crate::input::sheet::decode(&bytes)
                .map(String::from)
                .map_err(|_| anyhow!("{} is not a PEM file", path.display()))
        };
        let certificate = Self { chain: text(chain)?, key: Secret::new(text(key)?) };
        certificate.acceptor().with_context(|| format!("cannot use {} with {}", chain.display(), key.display()))?;
        Ok(certificate)
    }

    pub fn acceptor(&self) -> anyhow::Result<TlsAcceptor> {
        let chain: Vec<_> =
            CertificateDer::pem_slice_iter(self.chain.as_bytes()).collect::<Result<_, _>>().unwrap_or_default();
        ensure!(!chain.is_empty(), "tls_cert holds no whole PEM certificate");
        // The parser's own words are left out, as they may quote the key.
        let key = PrivateKeyDer::from_pem_slice(self.key.expose().as_bytes()).ok();
        let key = key.context("tls_key holds no PEM private key, or one with a password")?;
        let settings = rustls::ServerConfig::builder_with_provider(super::cryptography())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_single_cert(chain, key);
        match settings {
            Err(rustls::Error::InconsistentKeys(_)) => {
                Err(anyhow!("the key is not that of the file's first certificate"))
            }
            settings => Ok(Arc::new(settings?).into()),
        }
    }
}
