//! `relaymeter import`

use std::io::Write;
use std::path::PathBuf;

use reqwest::Method;

use super::client::{Remote, items, text};
use super::rate::read_input;
use super::table::visible;

const MAX_MIB: u64 = 16;

/// Import usage that another system has measured
#[derive(clap::Args)]
pub struct Import {
    /// CSV, .xlsx or JSON; - reads standard input
    usage_file: PathBuf,
    /// For rows that name no account
    #[arg(long)]
    account: Option<String>,
    /// For times that have no offset
    #[arg(long, value_name = "ZONE")]
    timezone: Option<String>,
    /// Of a CSV file, such as gbk [default: Unicode, or else what it looks like]
    #[arg(long, value_name = "NAME")]
    encoding: Option<String>,
    #[command(flatten)]
    remote: Remote,
}

impl Import {
    pub async fn run(self) -> anyhow::Result<()> {
        let (client, bytes) = (self.remote.connect()?, read_input(&self.usage_file, MAX_MIB)?);
        let options = [("account", self.account), ("timezone", self.timezone), ("encoding", self.encoding)];
        let reply = client.fetch(client.request(Method::POST, &["usage"])?.query(&options).body(bytes)).await?;
        client.show(&reply, |reply| {
            items(&reply["warnings"]).iter().for_each(|warning| eprintln!("warning: {}", visible(&text(warning))));
            writeln!(std::io::stdout(), "Added {}; {} had been sent before.", reply["added"], reply["repeated"])
        })
    }
}
