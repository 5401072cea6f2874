//! An empty store of either kind, and a way into it that bypasses the relay.

use rusqlite::types::Value;
use tempfile::TempDir;
use tokio_postgres::{NoTls, SimpleQueryMessage};

pub struct Store {
    /// What `--store` would be.
    pub url: String,
    pub dir: TempDir,
    /// The superuser's URL, and the name of this store's own database.
    pub cluster: Option<(String, String)>,
}

impl Store {
    pub fn sqlite() -> Self {
        let dir = tempfile::tempdir().unwrap();
        Self { url: dir.path().join("relay.db").to_str().unwrap().into(), dir, cluster: None }
    }

    pub fn postgres() -> Self {
        let admin = std::env::var("FLEETKEY_TEST_POSTGRES").expect("run under .ci/postgres");
        let name = format!("relay_{:016x}", rand::random::<u64>());
        postgres(&admin, &format!("CREATE DATABASE {name}"));
        let url = format!("{admin}{}dbname={name}", if admin.contains('?') { '&' } else { '?' });
        Self { url, dir: tempfile::tempdir().unwrap(), cluster: Some((admin, name)) }
    }

    /// Runs one statement, and returns its rows as text.
    pub fn sql(&self, sql: &str) -> Vec<String> {
        if self.cluster.is_some() {
            return postgres(&self.url, sql);
        }
        let connection = rusqlite::Connection::open(&self.url).unwrap();
        let mut statement = connection.prepare(sql).unwrap();
        let width = statement.column_count();
        let text = |value| match value {
            Value::Integer(int) => int.to_string(),
            Value::Text(text) => text,
            Value::Blob(bytes) => hex::encode(bytes),
            other => panic!("{other:?}"),
        };
        let row = |row: &rusqlite::Row| {
            Ok((0..width).map(|i| text(row.get_unwrap(i))).collect::<Vec<_>>().join(" "))
        };
        statement.query_map([], row).unwrap().map(Result::unwrap).collect()
    }

    /// Runs a statement from outside the database, with `DB` standing for its name.
    pub fn administer(&self, sql: &str) -> Vec<String> {
        let (admin, name) = self.cluster.as_ref().unwrap();
        postgres(admin, &sql.replace("DB", name))
    }

    /// Every row, after the name of its table. Visits are left out, since they are stored on a timer.
    pub fn dump(&self) -> Vec<String> {
        let select = |table: &String| format!("SELECT '{table}', * FROM {table};");
        let mut rows = if self.cluster.is_some() {
            let tables = self.sql("SELECT tablename FROM pg_tables WHERE schemaname = 'public' AND tablename <> 'visits'");
            self.sql(&tables.iter().map(select).collect::<String>())
        } else {
            let tables = self
                .sql("SELECT name FROM sqlite_schema WHERE type = 'table' AND name <> 'visits'");
            tables.iter().flat_map(|table| self.sql(&select(table))).collect()
        };
        rows.sort();
        rows
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        if self.cluster.is_some() && !std::thread::panicking() {
            self.administer("DROP DATABASE DB WITH (FORCE)");
        }
    }
}

fn postgres(url: &str, sql: &str) -> Vec<String> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let messages = runtime.block_on(async {
        let (client, socket) = tokio_postgres::connect(url, NoTls).await.unwrap();
        tokio::spawn(socket);
        client.simple_query(sql).await.unwrap()
    });
    let text = |message| match message {
        SimpleQueryMessage::Row(row) => {
            Some((0..row.len()).filter_map(|i| row.get(i)).collect::<Vec<_>>().join(" "))
        }
        _ => None,
    };
    messages.into_iter().filter_map(text).collect()
}
