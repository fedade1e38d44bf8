//! One source to many targets beside nginx-rtmp, plain and over TLS, for which nginx needs stunnel.

use std::process::{Command, Stdio};
use std::sync::Arc;

use rustls::pki_types::PrivateKeyDer;
use tempfile::TempDir;
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::{TlsAcceptor, TlsConnector, TlsStream};

use crate::compare::{alternate, print_pair};
use crate::contenders::{self, Running};
use crate::endpoints::{Endpoints, Load, keys};
use crate::measure::{sample, settle};
use crate::support::{Process, free_port, is_listening, nginx_rtmp_with, wait_for};

const NAME: &str = "show";

struct Certificate {
    dir: TempDir,
    acceptor: TlsAcceptor,
    connector: TlsConnector,
}

impl Certificate {
    fn new() -> anyhow::Result<Self> {
        let (dir, made) = (TempDir::new()?, rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()])?);
        std::fs::write(dir.path().join("own.pem"), made.cert.pem() + &made.signing_key.serialize_pem())?;
        #[allow(deprecated, reason = "it is the provider that the service has")]
        let cryptography = Arc::new(rustls::crypto::ring::default_provider());
        let key = PrivateKeyDer::Pkcs8(made.signing_key.serialize_der().into());
        let server = rustls::ServerConfig::builder_with_provider(cryptography.clone())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_single_cert(vec![made.cert.der().clone()], key)?;
        let mut roots = rustls::RootCertStore::empty();
        roots.add(made.cert.der().clone())?;
        let client = rustls::ClientConfig::builder_with_provider(cryptography)
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots)
            .with_no_client_auth();
        Ok(Self { dir, acceptor: Arc::new(server).into(), connector: Arc::new(client).into() })
    }

    fn file(&self) -> String {
        self.dir.path().join("own.pem").display().to_string()
    }

    /// The targets' end of TLS, at a new port that leads to `port`. The encrypted side is the one or the other.
    fn tunnel(&self, endpoints: &Endpoints, port: u16, takes_tls: bool) -> u16 {
        let listener = endpoints.runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let (own_port, ends) = (listener.local_addr().unwrap().port(), (self.acceptor.clone(), self.connector.clone()));
        let pass = move |near: TcpStream, (acceptor, connector): (TlsAcceptor, TlsConnector)| async move {
            let far = TcpStream::connect(("127.0.0.1", port)).await?;
            [&near, &far].into_iter().try_for_each(|socket| socket.set_nodelay(true))?;
            let (mut plain, mut secure): (_, TlsStream<_>) = match takes_tls {
                true => (far, acceptor.accept(near).await?.into()),
                false => (near, connector.connect("127.0.0.1".try_into().unwrap(), far).await?.into()),
            };
            tokio::io::copy_bidirectional_with_sizes(&mut plain, &mut secure, 64 << 10, 64 << 10).await
        };
        endpoints.runtime.spawn(async move {
            while let Ok((socket, _)) = listener.accept().await {
                tokio::spawn(pass(socket, ends.clone()));
            }
        });
        own_port
    }
}

fn ours(endpoints: &Endpoints, targets: usize, tls: Option<&Certificate>) -> Running {
    let (mut task, file) = (endpoints.task(NAME, targets), tls.map(Certificate::file));
    if let Some(tls) = tls {
        let url = format!("rtmps://127.0.0.1:{}/live", tls.tunnel(endpoints, endpoints.port, true));
        task["targets"].as_array_mut().unwrap().iter_mut().for_each(|target| target["url"] = url.as_str().into());
    }
    let service = contenders::service_with(&Vec::from_iter(file.as_deref().map(|file| ("RELAYMETER_CA_FILE", file))));
    service.create(task);
    Running::Ours(service)
}

/// It pushes no stream that it has pulled, so its targets play from it.
fn nginx(endpoints: &Endpoints, targets: usize, tls: Option<&Certificate>) -> Running {
    let dir = TempDir::new().unwrap();
    let (server, mut port) = nginx_rtmp_with(dir.path(), &format!("pull {}/{NAME} name={NAME} static;", endpoints.url));
    let mut processes = vec![server];
    if let Some(tls) = tls {
        let (secure_port, file) = (free_port(), dir.path().join("stunnel.conf"));
        let service = format!("accept = 127.0.0.1:{secure_port}\nconnect = 127.0.0.1:{port}\ncert = {}", tls.file());
        std::fs::write(&file, format!("foreground = quiet\nsyslog = no\npid =\n[rtmps]\n{service}\n")).unwrap();
        processes.push(Process::spawn(Command::new("stunnel4").arg(file).stderr(Stdio::null())));
        wait_for("stunnel to listen", || is_listening(secure_port).then_some(()));
        port = tls.tunnel(endpoints, secure_port, false);
    }
    keys(NAME, targets).for_each(|key| endpoints.read(port, NAME, &key));
    Running::Peers { processes, _dir: Some(dir) }
}

pub fn compare(load: &Load, targets: usize, rounds: u32, seconds: f64) -> anyhow::Result<()> {
    let certificate = Certificate::new()?;
    for (names, tls) in
        [(["relaymeter", "nginx-rtmp"], None), (["relaymeter, RTMPS", "nginx-rtmp and stunnel"], Some(&certificate))]
    {
        let counted = alternate(&names, rounds, |at| {
            let endpoints = Endpoints::start(load);
            endpoints.expect(&[NAME.to_owned()], targets);
            let running = [ours, nginx][at](&endpoints, targets, tls);
            settle(&endpoints);
            sample(&endpoints, &running.processes(), seconds, endpoints.bytes_per_second())
        })?;
        print_pair(names, &counted, targets);
    }
    Ok(())
}
