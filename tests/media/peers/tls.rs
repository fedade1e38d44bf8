use std::sync::Arc;

use super::Server;

/// A certificate authority of the test's own.
pub struct Authority {
    issuer: rcgen::CertifiedIssuer<'static, rcgen::KeyPair>,
    file: tempfile::NamedTempFile,
}

impl Authority {
    pub fn new() -> Self {
        let mut params = rcgen::CertificateParams::default();
        params.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
        params.distinguished_name.push(rcgen::DnType::CommonName, "authority");
        let issuer = rcgen::CertifiedIssuer::self_signed(params, rcgen::KeyPair::generate().unwrap()).unwrap();
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, issuer.pem()).unwrap();
        Self { issuer, file }
    }

    /// Makes a service trust it.
    pub fn setting(&self) -> String {
        format!("ca_file = {:?}", self.file.path())
    }

    /// Writes `cert.pem` and `key.pem` for a service on loopback.
    pub fn issue_into(&self, dir: &std::path::Path) {
        let (params, key) =
            (rcgen::CertificateParams::new(["127.0.0.1".to_owned()]).unwrap(), rcgen::KeyPair::generate().unwrap());
        std::fs::write(dir.join("cert.pem"), params.signed_by(&key, &self.issuer).unwrap().pem()).unwrap();
        std::fs::write(dir.join("key.pem"), key.serialize_pem()).unwrap();
    }

    /// Trusts nobody else.
    pub fn client(&self) -> Arc<rustls::ClientConfig> {
        let mut roots = rustls::RootCertStore::empty();
        roots.add(self.issuer.der().clone()).unwrap();
        let settings =
            rustls::ClientConfig::builder_with_provider(cryptography()).with_safe_default_protocol_versions();
        Arc::new(settings.unwrap().with_root_certificates(roots).with_no_client_auth())
    }

    pub fn server(&self, name: &str, last_year: i32, trusted: bool) -> Arc<rustls::ServerConfig> {
        let (mut params, key) =
            (rcgen::CertificateParams::new([name.to_owned()]).unwrap(), rcgen::KeyPair::generate().unwrap());
        params.not_after = rcgen::date_time_ymd(last_year, 1, 1);
        let certificate = if trusted { params.signed_by(&key, &self.issuer) } else { params.self_signed(&key) };
        let key = rustls::pki_types::PrivateKeyDer::Pkcs8(key.serialize_der().into());
        let settings = rustls::ServerConfig::builder_with_provider(cryptography());
        let settings = settings.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
        Arc::new(settings.with_single_cert(vec![certificate.unwrap().der().clone()], key).unwrap())
    }
}

#[allow(deprecated, reason = "ring is the only provider that the service is built with")]
fn cryptography() -> Arc<rustls::crypto::CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}

/// Ends TLS in front of another server on loopback.
pub fn behind_tls(tls: Arc<rustls::ServerConfig>, port: u16) -> Server {
    Server::start(move |client, _| {
        client.set_nonblocking(true)?;
        tokio::runtime::Builder::new_current_thread().enable_io().build()?.block_on(async {
            let client = tokio::net::TcpStream::from_std(client)?;
            let mut client = tokio_rustls::TlsAcceptor::from(tls.clone()).accept(client).await?;
            let mut server = tokio::net::TcpStream::connect(("127.0.0.1", port)).await?;
            tokio::io::copy_bidirectional(&mut client, &mut server).await.map(drop)
        })
    })
}
