//! `relaymeter internal`: the roles in which the service starts its own binary.

#[derive(clap::Subcommand)]
pub enum Internal {
    Codec,
}

impl Internal {
    pub fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Codec => crate::media::codec::serve(crate::program::become_child("codec")?),
        }
    }
}
