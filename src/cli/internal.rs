//! `relaymeter internal`: the roles in which the service starts its own binary.

use crate::program::{become_child, become_lasting_child};
use crate::{media, process};

#[derive(clap::Subcommand)]
pub enum Internal {
    Controller,
    Worker,
    Codec,
    Tls,
}

impl Internal {
    pub fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Controller => {
                let parent = become_child("controller")?;
                super::on_a_runtime(process::controller::run(parent))
            }
            Self::Worker => process::worker::run(become_child("worker")?),
            Self::Codec => media::codec::serve(become_child("codec")?),
            Self::Tls => {
                let parent = become_lasting_child("tls")?;
                super::on_a_runtime(process::tls::run(parent))
            }
        }
    }
}
