//! What a codec process gives up before it reads a stranger's bytes.

use std::collections::BTreeSet;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use landlock::{ABI, Access, AccessFs, AccessNet, Ruleset, RulesetAttr, RulesetCreatedAttr, Scope, path_beneath_rules};
use rustix::process::{Resource, Rlimit, setrlimit};

/// An older kernel enforces as much of it as it knows.
const LANDLOCK: ABI = ABI::V10;

/// Libraries, and what they read. Not all of `/etc`, `/usr/local` or `/proc`, which may hold the service's settings.
const SYSTEM: &[&str] = &[
    "/lib",
    "/lib64",
    "/usr/lib",
    "/usr/lib64",
    "/usr/share",
    "/usr/local/lib",
    "/usr/local/share",
    "/nix/store",
    "/etc/fonts",
    "/var/cache/fontconfig",
    "/etc/ld.so.cache",
    "/etc/localtime",
    "/proc/self",
    "/proc/cpuinfo",
    "/proc/meminfo",
    "/proc/driver",
    "/proc/sys/vm",
    "/sys",
];
/// By the starts of their names in `/dev`. Hardware codecs need the last three.
const DEVICES: &[&str] = &["null", "zero", "random", "urandom", "dri", "nvidia", "video"];
/// For looking up names, and for the TLS of GStreamer's own elements.
const NETWORK: &[&str] = &[
    "/etc/gai.conf",
    "/etc/host.conf",
    "/etc/hosts",
    "/etc/nsswitch.conf",
    "/etc/resolv.conf",
    "/etc/services",
    "/etc/gnutls",
    "/etc/ssl/certs",
    "/etc/ssl/openssl.cnf",
    "/etc/pki/ca-trust",
];
const RESOLVER_SOCKETS: &[&str] = &["/run/nscd", "/run/systemd/resolve"];

/// What a duty needs beyond the libraries.
#[derive(Clone, Copy)]
pub enum Needs<'a> {
    Nothing,
    /// The network, these files and folders to read, and perhaps a file that exists to write.
    Source {
        readable: &'a [PathBuf],
        writable: Option<&'a Path>,
    },
}

/// Must come first in the process, while it has opened nothing but its socket.
pub fn shed_inheritance(socket: &UnixStream) -> std::io::Result<()> {
    // C libraries in the parent open sockets and files that stay open across an exec.
    let open = std::fs::read_dir("/proc/self/fd")?.flatten();
    let open: Vec<RawFd> = open.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect();
    for descriptor in open.into_iter().filter(|descriptor| *descriptor > 2 && *descriptor != socket.as_raw_fd()) {
        // The listing's own is closed already.
        let _ = nix::unistd::close(descriptor);
    }
    setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) })?;
    nix::sys::prctl::set_no_new_privs()?;
    // When the node runs out of memory, this is the process whose loss costs least.
    let _ = std::fs::write("/proc/self/oom_score_adj", "1000");
    Ok(())
}

/// Binds the calling thread and those that it starts. GStreamer must have read its registry.
pub fn confine(needs: Needs) -> Result<(), landlock::RulesetError> {
    let (read, all) = (AccessFs::ReadFile | AccessFs::ReadDir, AccessFs::from_all(LANDLOCK));
    let mut ruleset = Ruleset::default().handle_access(all)?.scope(Scope::from_all(LANDLOCK))?;
    if let Needs::Nothing = needs {
        ruleset = ruleset.handle_access(AccessNet::from_all(LANDLOCK))?;
    }
    let mut ruleset = ruleset
        .create()?
        .add_rules(path_beneath_rules(SYSTEM, read))?
        .add_rules(path_beneath_rules(library_dirs(), read))?
        .add_rules(path_beneath_rules(devices(), read | AccessFs::WriteFile | AccessFs::IoctlDev))?;
    if let Needs::Source { readable, writable } = needs {
        ruleset = ruleset
            .add_rules(path_beneath_rules(NETWORK, read))?
            .add_rules(path_beneath_rules(RESOLVER_SOCKETS, read | AccessFs::ResolveUnix))?
            .add_rules(path_beneath_rules(readable, read))?
            .add_rules(path_beneath_rules(writable, AccessFs::WriteFile | AccessFs::Truncate))?;
    }
    ruleset.restrict_self().map(drop)
}

/// For a GStreamer that is installed apart from the system's libraries.
fn library_dirs() -> BTreeSet<PathBuf> {
    let plugins = gst::Registry::get().plugins();
    let of_plugins = plugins.iter().filter_map(|plugin| {
        let file = plugin.filename()?;
        let dir = file.parent()?;
        Some(if dir.ends_with("gstreamer-1.0") { dir.parent()? } else { dir }.to_owned())
    });
    let search_path = std::env::var_os("LD_LIBRARY_PATH").unwrap_or_default();
    of_plugins.chain(std::env::split_paths(&search_path).filter(|dir| dir.is_absolute())).collect()
}

fn devices() -> impl Iterator<Item = PathBuf> {
    let is_needed = |name: &str| DEVICES.iter().any(|start| name.starts_with(start));
    let all = std::fs::read_dir("/dev").into_iter().flatten().flatten();
    all.filter(move |entry| entry.file_name().to_str().is_some_and(is_needed)).map(|entry| entry.path())
}

#[cfg(test)]
mod tests {
    use std::net::{TcpListener, TcpStream};

    use landlock::{CompatLevel, Compatible};

    use super::*;

    #[test]
    fn only_a_probe_reaches_media_files_and_the_network_and_nothing_reaches_the_store() {
        let strict = Ruleset::default().set_compatibility(CompatLevel::HardRequirement);
        if strict.handle_access(AccessNet::ConnectTcp).is_err() {
            return eprintln!("skipped: this kernel's Landlock cannot restrict TCP");
        }
        gst::init().unwrap();
        let (data, server) = (tempfile::tempdir().unwrap(), TcpListener::bind("127.0.0.1:0").unwrap());
        let (media, store) = (data.path().join("media"), data.path().join("store"));
        std::fs::create_dir(&media).unwrap();
        [&store, &media.join("clip")].iter().for_each(|file| std::fs::write(file, "x").unwrap());
        let readable = [media.clone()];
        let abilities = |needs| {
            let confined = || {
                confine(needs).unwrap();
                [
                    std::fs::read(&store).is_ok(),
                    std::fs::write(media.join("new"), "x").is_ok(),
                    std::fs::read(media.join("clip")).is_ok(),
                    TcpStream::connect(server.local_addr().unwrap()).is_ok(),
                ]
            };
            std::thread::scope(|scope| scope.spawn(confined).join().unwrap())
        };
        assert_eq!(abilities(Needs::Nothing), [false; 4]);
        assert_eq!(abilities(Needs::Source { readable: &readable, writable: None }), [false, false, true, true]);
    }
}
