//! What is known of the files in accounts' libraries.

use serde_json::Value;

use super::sql::{Row, json, sql};
use super::{Connection, Transaction};
use crate::error::Result;
use crate::time::Timestamp;

#[derive(Clone, Debug)]
pub struct MediaFile {
    pub path: String,
    pub bytes: u64,
    pub modified: Timestamp,
    pub in_bucket: bool,
    /// `None` for a file that was copied into the folder.
    pub uploaded: Option<Timestamp>,
    /// Null until it has been inspected.
    pub inspection: Value,
    pub has_picture: bool,
}

const SELECT: &str = "SELECT path, bytes, modified_ms, in_bucket, uploaded_ms, inspection,
    CAST(CASE WHEN picture IS NULL THEN 0 ELSE 1 END AS BIGINT) FROM media_files WHERE account = $1";

fn read(row: &Row) -> Result<MediaFile> {
    Ok(MediaFile {
        path: row.get(0)?,
        bytes: row.get::<i64>(1)? as u64,
        modified: row.get(2)?,
        in_bucket: row.get(3)?,
        uploaded: row.get(4)?,
        inspection: row.json(5).unwrap_or_default(),
        has_picture: row.get(6)?,
    })
}

impl Connection {
    pub(crate) async fn media_file(&mut self, account: &str, path: &str) -> Result<Option<MediaFile>> {
        self.one(sql!(format!("{SELECT} AND path = $2"), account, path), read).await
    }

    /// Those whose paths start with `prefix`.
    pub(crate) async fn media_files(&mut self, account: &str, prefix: &str) -> Result<Vec<MediaFile>> {
        self.all(sql!(format!("{SELECT} AND SUBSTR(path, 1, LENGTH($2)) = $2"), account, prefix), read).await
    }

    /// A JPEG, in Base64.
    pub(crate) async fn media_picture(&mut self, account: &str, path: &str) -> Result<Option<String>> {
        let query = "SELECT picture FROM media_files WHERE account = $1 AND path = $2 AND picture IS NOT NULL";
        self.value(sql!(query, account, path)).await
    }

    pub(crate) async fn accounts_with_uploads(&mut self) -> Result<Vec<String>> {
        self.values(sql!("SELECT DISTINCT account FROM media_files WHERE uploaded_ms IS NOT NULL")).await
    }
}

impl Transaction {
    pub(crate) async fn save_media_file(
        &mut self,
        account: &str,
        file: &MediaFile,
        picture: Option<String>,
    ) -> Result<()> {
        let save = "INSERT INTO media_files (account, path, bytes, modified_ms, in_bucket, uploaded_ms, inspection, picture)
            VALUES ($1, $2, $3, $4, $5, $6, $7, $8) ON CONFLICT (account, path)
            DO UPDATE SET bytes = $3, modified_ms = $4, in_bucket = $5, uploaded_ms = $6, inspection = $7, picture = $8";
        let MediaFile { path, bytes, modified, in_bucket, uploaded, inspection, .. } = file;
        self.run(sql!(save, account, path, *bytes as i64, modified, in_bucket, uploaded, json(inspection), picture))
            .await
            .map(drop)
    }

    pub(crate) async fn forget_media_file(&mut self, account: &str, path: &str) -> Result<()> {
        self.run(sql!("DELETE FROM media_files WHERE account = $1 AND path = $2", account, path)).await.map(drop)
    }
}
