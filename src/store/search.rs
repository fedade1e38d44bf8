//! Indexes for searching tasks by text, on SQLite alone. They are no migration, since PostgreSQL can have neither.

use sqlx::SqlitePool;

use super::Connection;
use super::sql::{Row, sql};
use crate::error::Result;

/// With more, reading the newest tasks until a page is full is about as quick.
const MAX_CANDIDATES: i64 = 1000;
const MAX_TRIGRAMS: usize = 32;

/// A table whose name starts with `sqlite` is not copied to PostgreSQL, by any release.
const INDEXES: &str = "
    CREATE INDEX IF NOT EXISTS tasks_by_text ON tasks (number, search) WHERE deleted = 0;
    CREATE VIRTUAL TABLE sqlitetrigrams USING fts5 (
        search, content = tasks, content_rowid = number, detail = none, columnsize = 0,
        tokenize = 'trigram case_sensitive 1'
    );
    INSERT INTO sqlitetrigrams (sqlitetrigrams) VALUES ('rebuild');
    CREATE TRIGGER trigrams_of_new AFTER INSERT ON tasks WHEN new.search <> '' BEGIN
        INSERT INTO sqlitetrigrams (rowid, search) VALUES (new.number, new.search);
    END;
    CREATE TRIGGER trigrams_of_edited AFTER UPDATE OF search ON tasks WHEN new.search <> old.search BEGIN
        INSERT INTO sqlitetrigrams (sqlitetrigrams, rowid, search)
            SELECT 'delete', old.number, old.search WHERE old.search <> '';
        INSERT INTO sqlitetrigrams (rowid, search) VALUES (new.number, new.search);
    END;
    CREATE TRIGGER trigrams_of_removed AFTER DELETE ON tasks WHEN old.search <> '' BEGIN
        INSERT INTO sqlitetrigrams (sqlitetrigrams, rowid, search) VALUES ('delete', old.number, old.search);
    END";

pub(super) async fn make_indexes(writer: &SqlitePool) -> sqlx::Result<()> {
    let mut db = writer.begin_with("BEGIN IMMEDIATE").await?;
    if sqlx::query("SELECT 1 FROM sqlite_master WHERE name = 'sqlitetrigrams'")
        .fetch_optional(&mut *db)
        .await?
        .is_none()
    {
        sqlx::raw_sql(INDEXES).execute(&mut *db).await?;
    }
    db.commit().await
}

impl Connection {
    /// The numbers of all tasks that may hold this lower-case text, as JSON, if the index can tell that they are few.
    pub(super) async fn search_candidates(&mut self, text: &str) -> Result<Option<String>> {
        let letters: Vec<char> = text.chars().collect();
        if self.is_postgres() || letters.len() < 3 || text.contains('\0') {
            return Ok(None);
        }
        let quoted = |trigram: &[char]| format!("\"{}\" ", String::from_iter(trigram).replace('"', "\"\""));
        // From the end, where names that are alike differ.
        let wanted: String = letters.windows(3).rev().take(MAX_TRIGRAMS).map(quoted).collect();
        let query = "SELECT rowid FROM sqlitetrigrams WHERE sqlitetrigrams MATCH $1 LIMIT $2";
        let query = format!("SELECT COUNT(*), json_group_array(rowid) FROM ({query})");
        let read = |row: &Row| Ok((row.get::<i64>(0)?, row.get::<String>(1)?));
        let found = self.one(sql!(query, wanted, MAX_CANDIDATES + 1), read).await?;
        Ok(found.filter(|(count, _)| *count <= MAX_CANDIDATES).map(|(_, numbers)| numbers))
    }
}
