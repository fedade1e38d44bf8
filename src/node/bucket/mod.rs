//! S3-compatible storage for recordings, snapshots and libraries, for nodes that share no folder.
//!
//! Media always writes to the node's own disk. Finished files move here, under the same relative paths.

mod multipart;

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use bytes::Bytes;
use futures_util::stream::{self, BoxStream};
use futures_util::{FutureExt, StreamExt, TryStreamExt};
use object_store::aws::{AmazonS3, AmazonS3Builder};
use object_store::prefix::PrefixStore;
use object_store::signer::Signer as _;
use object_store::{GetOptions, GetRange, GetResult, GetResultPayload, ObjectStore, ObjectStoreExt, RetryConfig};

use super::files::StoredFile;
use crate::error::{Error, Result};
use crate::media::context::Signer;

/// The longest that S3 allows. A file may wait open at its first frame for days.
const SIGNED_FOR: Duration = Duration::from_secs(7 * 24 * 3600);

pub struct Bucket(Arc<PrefixStore<AmazonS3>>);

impl From<object_store::Error> for Error {
    fn from(error: object_store::Error) -> Self {
        Self::Internal(anyhow::Error::from(error).context("the S3 bucket failed"))
    }
}

impl Bucket {
    /// The endpoint, region and credentials come from the usual `AWS_*` variables.
    pub fn open(url: &str) -> anyhow::Result<Self> {
        let place = url.strip_prefix("s3://").context("files_bucket must look like s3://BUCKET/PREFIX")?;
        let (bucket, prefix) = place.split_once('/').unwrap_or((place, ""));
        #[allow(deprecated, reason = "the same provider as every other connection")]
        let _ = rustls::crypto::ring::default_provider().install_default();
        // Few retries, since a request may be waiting and the next round tries again anyway.
        let retry = RetryConfig { max_retries: 2, ..RetryConfig::default() };
        let store = AmazonS3Builder::from_env().with_bucket_name(bucket).with_retry(retry).build()?;
        Ok(Self(Arc::new(PrefixStore::new(store, prefix))))
    }

    /// Lets media read objects with its own HTTP client.
    pub(crate) fn signer(&self) -> Signer {
        let store = self.0.clone();
        Arc::new(move |key| {
            let store = store.clone();
            let sign = async move { store.signed_url(reqwest::Method::GET, &key.into(), SIGNED_FOR).await };
            sign.map(|url| url.inspect_err(|cause| tracing::error!(%cause, "cannot sign a URL")).ok().map(String::from))
                .boxed()
        })
    }

    /// The object appears whole or not at all.
    pub async fn upload(&self, file: &Path, key: &str) -> Result<()> {
        let bytes = tokio::fs::metadata(file).await?.len();
        if bytes > multipart::PART_BYTES {
            return self.upload_in_parts(file, bytes, key).await;
        }
        self.0.put(&key.into(), tokio::fs::read(file).await?.into()).await?;
        Ok(())
    }

    pub async fn files(&self, folder: &str) -> Result<Vec<StoredFile>> {
        let objects: Vec<_> = self.0.list(Some(&folder.into())).try_collect().await?;
        let described = objects.iter().filter_map(|object| {
            StoredFile::named(object.location.filename()?.to_owned(), object.last_modified.into(), object.size)
        });
        Ok(described.collect())
    }

    pub async fn folders(&self, parent: &str) -> Result<Vec<String>> {
        let folders = self.0.list_with_delimiter(Some(&parent.into())).await?.common_prefixes;
        Ok(folders.iter().filter_map(|folder| folder.filename().map(str::to_owned)).collect())
    }

    /// `None` if there is no such object.
    pub async fn size(&self, key: &str) -> Result<Option<u64>> {
        match self.0.head(&key.into()).await {
            Err(object_store::Error::NotFound { .. }) => Ok(None),
            found => Ok(Some(found?.size)),
        }
    }

    /// It may be read as slowly as the caller likes.
    pub async fn read(&self, key: &str, range: Option<GetRange>) -> Result<GetResult> {
        let mut object = self.0.get_opts(&key.into(), GetOptions { range, ..GetOptions::default() }).await?;
        let GetResultPayload::Stream(chunks) = object.payload;
        let (store, key, version) = (self.0.clone(), key.into(), object.meta.e_tag.clone());
        let download = Download { store, key, version, rest: object.range.clone(), chunks };
        object.payload = GetResultPayload::Stream(stream::try_unfold(download, Download::next).boxed());
        Ok(object)
    }

    pub async fn remove(&self, key: &str) -> Result<()> {
        match self.0.delete(&key.into()).await {
            Err(object_store::Error::NotFound { .. }) => Ok(()),
            removed => Ok(removed?),
        }
    }
}

/// Each request to the bucket has a deadline, body and all, so a long download takes several.
struct Download {
    store: Arc<PrefixStore<AmazonS3>>,
    key: object_store::path::Path,
    version: Option<String>,
    rest: Range<u64>,
    chunks: BoxStream<'static, object_store::Result<Bytes>>,
}

impl Download {
    /// Fails only if a new request brings nothing either.
    async fn next(mut self) -> object_store::Result<Option<(Bytes, Self)>> {
        if self.rest.is_empty() {
            return Ok(None);
        }
        let mut chunk = self.chunks.try_next().await;
        if chunk.is_err() {
            let (range, if_match) = (Some(self.rest.clone().into()), self.version.clone());
            let options = GetOptions { range, if_match, ..GetOptions::default() };
            self.chunks = self.store.get_opts(&self.key, options).await?.into_stream();
            chunk = self.chunks.try_next().await;
        }
        Ok(chunk?.map(|chunk| {
            self.rest.start += chunk.len() as u64;
            (chunk, self)
        }))
    }
}
