//! Copying a whole store: to a backup file, or from SQLite into PostgreSQL.

use std::path::Path;
use std::time::Duration;

use anyhow::anyhow;

use super::Store;
use super::sql::{Cell, sql};
use crate::error::{Error, Result};

const BACKUP_DEADLINE: Duration = Duration::from_secs(6 * 3600);
const ROWS_AT_ONCE: i64 = 500;

impl Store {
    /// Writes a consistent copy of a SQLite store, even while it is in use.
    pub async fn back_up(&self, file: &Path) -> Result<()> {
        if self.is_shared() {
            return Err(anyhow!("this store is PostgreSQL; back it up with pg_dump").into());
        }
        let mut db = self.connect().await?;
        db.deadline = BACKUP_DEADLINE;
        db.each(sql!("VACUUM INTO $1", file.to_string_lossy().as_ref()), &mut |_| Ok(())).await
    }

    /// Copies every row of this SQLite store into an empty PostgreSQL one, all or nothing.
    pub async fn copy_into(&self, target: &Self, mut progress: impl FnMut(&str, u64)) -> Result<()> {
        let (mut source, mut target) = (self.begin().await?, target.begin().await?);
        if !target.accounts().await?.is_empty() {
            return Err(Error::Conflict("the PostgreSQL database already has accounts; use an empty one".to_owned()));
        }
        while !source.clear_staged().await? {}
        // In the order of creation, which puts each table after those that it refers to.
        let tables = sql!(
            "SELECT name FROM sqlite_master WHERE type = 'table' AND name NOT LIKE '%sqlx%' AND name NOT LIKE 'sqlite%' ORDER BY rowid"
        );
        for table in source.values::<String>(tables).await? {
            let described = sql!("SELECT name, type FROM pragma_table_info($1)", table);
            let columns =
                source.all(described, |row| Ok((row.get::<String>(0)?, row.get::<String>(1)? == "TEXT"))).await?;
            let names = columns.iter().map(|(name, _)| name.as_str()).collect::<Vec<_>>().join(", ");
            target.run(sql!(format!("DELETE FROM {table}"))).await?;
            let (mut after, mut copied) = (0_i64, 0);
            loop {
                let page = sql!(
                    format!("SELECT rowid, {names} FROM {table} WHERE rowid > $1 ORDER BY rowid LIMIT $2"),
                    after,
                    ROWS_AT_ONCE
                );
                let mut insert = sql!(format!("INSERT INTO {table} ({names}) VALUES "));
                source
                    .each(page, &mut |row| {
                        after = row.get(0)?;
                        for (at, (_, is_text)) in columns.iter().enumerate() {
                            let opening = if at > 0 {
                                ", "
                            } else if insert.arguments.is_empty() {
                                "("
                            } else {
                                "), ("
                            };
                            insert.arguments.push(if *is_text {
                                Cell::Text(row.get(at + 1)?)
                            } else {
                                Cell::Integer(row.get(at + 1)?)
                            });
                            insert.text.to_mut().push_str(&format!("{opening}${}", insert.arguments.len()));
                        }
                        Ok(())
                    })
                    .await?;
                if insert.arguments.is_empty() {
                    break;
                }
                insert.text += ")";
                copied += target.run(insert).await?;
            }
            progress(&table, copied);
        }
        target.commit().await
    }
}
