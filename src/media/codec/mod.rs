//! Processes that decode and encode.

pub fn serve(_parent: std::os::unix::net::UnixStream) -> anyhow::Result<()> {
    anyhow::bail!("no job was given")
}
