//! `relaymeter media upload`

use std::path::{Path, PathBuf};

use anyhow::Context;
use futures_util::TryStreamExt;
use reqwest::Method;
use reqwest::header::{CONTENT_LENGTH, IF_NONE_MATCH};
use serde_json::Value;
use tokio_util::io::ReaderStream;
use walkdir::WalkDir;

use super::Library;
use crate::cli::failure::{Exit, refuse_all};
use crate::cli::progress::byte_progress;
use crate::cli::table::visible;

const READ_BYTES: usize = 256 << 10;

/// Upload files, or folders with all that is in them
#[derive(clap::Args)]
pub struct Upload {
    #[arg(required = true, value_name = "FILE|FOLDER")]
    files: Vec<PathBuf>,
    /// The folder of the library to put them in
    #[arg(long, value_name = "FOLDER")]
    to: Option<String>,
    /// Replace files that are there already
    #[arg(long)]
    replace: bool,
}

impl Upload {
    /// A file that is refused does not stop the rest.
    pub(super) async fn run(self, library: &Library) -> anyhow::Result<()> {
        let (mut done, mut refusals) = (Vec::new(), Vec::new());
        for (file, path) in self.paths()? {
            match self.send(library, &file, &path).await {
                Ok(stored) => done.push(stored),
                Err(error) => refusals.push((Exit::of(&error), format!("{}: {error:#}", file.display()))),
            }
        }
        if !done.is_empty() {
            library.show_files(done)?;
        }
        refuse_all(refusals)
    }

    /// Each file, and its path in the library. Hidden files in a folder are left out.
    fn paths(&self) -> anyhow::Result<Vec<(PathBuf, String)>> {
        let (mut paths, folder) = (Vec::new(), Path::new(self.to.as_deref().unwrap_or_default().trim_matches('/')));
        for given in &self.files {
            let is_shown = |entry: &walkdir::DirEntry| {
                entry.depth() == 0 || !entry.file_name().as_encoded_bytes().starts_with(b".")
            };
            for entry in WalkDir::new(given).follow_links(true).sort_by_file_name().into_iter().filter_entry(is_shown) {
                let entry = entry.map_err(|error| Exit::BadInput.because(error.to_string()))?;
                if entry.file_type().is_file() {
                    let names = [Path::new(given.file_name().unwrap_or_default()), entry.path().strip_prefix(given)?];
                    let path: PathBuf =
                        folder.components().chain(names.into_iter().flat_map(Path::components)).collect();
                    paths.push((entry.into_path(), path.display().to_string()));
                }
            }
        }
        if paths.is_empty() { Err(Exit::BadInput.because("there is no file to upload")) } else { Ok(paths) }
    }

    async fn send(&self, library: &Library, file: &Path, path: &str) -> anyhow::Result<Value> {
        // Asked first, since a refusal that comes while a large file is being sent may be lost.
        match library.client.fetch(library.request(Method::GET, path)?).await {
            Ok(_) if !self.replace => {
                return Err(Exit::BadInput.because(format!("the library has {path} already; give --replace")));
            }
            Err(error) if Exit::of(&error) != Exit::NotFound => return Err(error),
            Ok(_) | Err(_) => {}
        }
        let content = tokio::fs::File::open(file).await.context("cannot read it")?;
        let bytes = content.metadata().await?.len();
        let bar = byte_progress(visible(path), bytes);
        let counted = bar.clone();
        let parts =
            ReaderStream::with_capacity(content, READ_BYTES).inspect_ok(move |part| counted.inc(part.len() as u64));
        let request =
            library.request(Method::PUT, path)?.header(CONTENT_LENGTH, bytes).body(reqwest::Body::wrap_stream(parts));
        let request = if self.replace { request } else { request.header(IF_NONE_MATCH, "*") };
        Ok(library.client.open_patiently(request).await?.json().await?)
    }
}
