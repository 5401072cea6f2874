//! A connection string and the `PG` variables, read as libpq reads them.
//!
//! The driver parses the string. It knows nothing of certificates or of the environment, so the
//! parameters for TLS are taken out first, and the variables are filled in afterwards.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use tokio_postgres::config::{Host, SslMode, TargetSessionAttrs};

use crate::{Error, Tls};

const OWN: [&str; 4] = ["sslmode", "sslrootcert", "sslcert", "sslkey"];
/// A store that starts with one of these and `=` is a connection string.
const KEYWORDS: [&str; 9] = [
    "host",
    "hostaddr",
    "port",
    "dbname",
    "user",
    "password",
    "options",
    "connect_timeout",
    "target_session_attrs",
];
const SOCKETS: &str = "/var/run/postgresql";
const SYSTEM_ROOTS: &str = "/etc/ssl/certs/ca-certificates.crt";
const CONNECT_TO_ONE: Duration = Duration::from_secs(5);
const PORT: u16 = 5432;

pub struct Settings {
    /// The first that takes writes is used.
    pub servers: Vec<Server>,
    /// What must vouch for the server. With none, any certificate will do.
    pub roots: Option<PathBuf>,
    pub checks_name: bool,
    pub identity: Option<Tls>,
}

pub struct Server {
    pub driver: tokio_postgres::Config,
    /// The ways to connect. The second is tried if the server turns the first down.
    pub attempts: &'static [SslMode],
    /// How long each may take.
    pub patience: Duration,
}

type Environment<'a> = &'a dyn Fn(&str) -> Option<String>;

pub fn is_url(store: &str) -> bool {
    matches!(store.split_once("://"), Some(("postgres" | "postgresql", _)))
}

pub fn is_keywords(store: &str) -> bool {
    let first = store.split_once('=').map(|(keyword, _)| keyword.trim());
    first.is_some_and(|first| KEYWORDS.contains(&first) || OWN.contains(&first))
}

impl Settings {
    /// `store_ca` outranks all that the string and the environment say of checking the server.
    pub fn read(store: &str, store_ca: Option<&Path>, env: Environment<'_>) -> Result<Self, Error> {
        // The parser's own message could quote part of a password.
        let (mut driver, own) = parse(store, env("PGPORT")).ok_or_else(|| {
            Error::Config(
                "the store is malformed or has an unknown parameter; write it as \
                 postgres://USER:PASSWORD@HOST:PORT/DATABASE with the password percent-encoded, \
                 or as 'host=HOST dbname=DATABASE user=USER'"
                    .into(),
            )
        })?;
        fill_in(&mut driver, env)?;

        let given = |key| own.get(key).cloned().or_else(|| env(&format!("PG{key}").to_uppercase()));
        let file = |key, usual| {
            let in_home = || Some(Path::new(&env("HOME")?).join(".postgresql").join(usual));
            given(key).map(PathBuf::from).or_else(|| in_home().filter(|path| path.exists()))
        };
        let (mut roots, mut mode) = (file("sslrootcert", "root.crt"), given("sslmode"));
        if let Some(authority) = store_ca {
            (roots, mode) = (Some(authority.into()), Some("verify-full".into()));
        } else if roots.as_deref() == Some(Path::new("system")) {
            // Anyone can get some certificate from a public CA, so the name has to be checked.
            if mode.get_or_insert("verify-full".into()) != "verify-full" {
                return Err(Error::Config("sslrootcert=system needs sslmode=verify-full".into()));
            }
            roots = Some(env("SSL_CERT_FILE").unwrap_or(SYSTEM_ROOTS.into()).into());
        }
        let mode = mode.as_deref().unwrap_or("prefer");
        let attempts = attempts(mode, roots.is_some())?;
        let on_sockets = if store_ca.is_some() { attempts } else { &[SslMode::Disable] };
        let servers = servers(&driver, attempts, on_sockets)?;
        let identity = match (file("sslcert", "postgresql.crt"), file("sslkey", "postgresql.key")) {
            (Some(certificate), Some(key)) => Some(Tls::new(certificate, key)),
            (Some(_), None) => return Err(Error::Config("sslcert needs sslkey".into())),
            (None, _) => None,
        };
        Ok(Self { servers, roots, checks_name: mode == "verify-full", identity })
    }
}

/// One for each host. The driver would wait for ever on a host that accepts and then says nothing.
fn servers(
    all: &tokio_postgres::Config,
    attempts: &'static [SslMode],
    on_sockets: &'static [SslMode],
) -> Result<Vec<Server>, Error> {
    let (hosts, addresses, ports) = (all.get_hosts(), all.get_hostaddrs(), all.get_ports());
    let count = hosts.len().max(addresses.len());
    if ![hosts.len(), addresses.len()].iter().all(|given| [0, count].contains(given))
        || ![0, 1, count].contains(&ports.len())
    {
        return Err(Error::Config(
            "the store must give as many ports or addresses as hosts".into(),
        ));
    }
    let server = |index: usize| {
        let (mut driver, mut attempts) = (tokio_postgres::Config::new(), attempts);
        match (hosts.get(index), addresses.get(index)) {
            (Some(Host::Tcp(name)), _) => driver.host(name),
            // TLS needs some name.
            (_, Some(address)) => driver.host(address.to_string()),
            #[cfg(unix)]
            (Some(Host::Unix(folder)), None) => {
                attempts = on_sockets;
                driver.host_path(folder)
            }
            (None, None) => &mut driver,
        };
        addresses.get(index).map(|address| driver.hostaddr(*address));
        all.get_user().map(|user| driver.user(user));
        all.get_password().map(|password| driver.password(password));
        all.get_dbname().map(|name| driver.dbname(name));
        all.get_options().map(|options| driver.options(options));
        driver
            .port(*ports.get(index).or(ports.first()).unwrap_or(&PORT))
            .channel_binding(all.get_channel_binding())
            .ssl_negotiation(all.get_ssl_negotiation())
            // A standby may lack what a relay has acknowledged, so not even reads go to one.
            .target_session_attrs(TargetSessionAttrs::ReadWrite)
            .application_name("fleetkey-relay")
            .keepalives_idle(Duration::from_secs(10))
            .tcp_user_timeout(Duration::from_secs(20));
        Server { driver, attempts, patience: *all.get_connect_timeout().unwrap_or(&CONNECT_TO_ONE) }
    };
    Ok((0..count).map(server).collect())
}

fn attempts(mode: &str, has_roots: bool) -> Result<&'static [SslMode], Error> {
    match mode {
        "disable" => Ok(&[SslMode::Disable]),
        "allow" => Ok(&[SslMode::Disable, SslMode::Require]),
        "prefer" => Ok(&[SslMode::Prefer, SslMode::Disable]),
        "require" => Ok(&[SslMode::Require]),
        "verify-ca" | "verify-full" if has_roots => Ok(&[SslMode::Require]),
        "verify-ca" | "verify-full" => Err(Error::Config(format!(
            "sslmode={mode} needs the server's CA; give it with sslrootcert or --store-ca"
        ))),
        _ => Err(Error::Config(
            "sslmode is one of disable, allow, prefer, require, verify-ca and verify-full".into(),
        )),
    }
}

/// The driver's settings, and the values of [`OWN`].
fn parse(
    store: &str,
    port: Option<String>,
) -> Option<(tokio_postgres::Config, HashMap<&str, String>)> {
    let (mut rest, pairs, opening, joint) = if is_url(store) {
        // A password may hold a `?`.
        let host = store.find('@').or(store.find("://").map(|at| at + 2))? + 1;
        let (address, query) = store[host..].split_once('?').unwrap_or((&store[host..], ""));
        let (hosts, database) = address.split_once('/').unwrap_or((address, ""));
        let lacks_port = !hosts.is_empty() && !hosts.rsplit(']').next()?.contains([':', ',']);
        let port = port.filter(|_| lacks_port).map(|port| format!(":{port}")).unwrap_or_default();
        let pairs = query.split('&').filter(|pair| !pair.is_empty()).collect();
        (format!("{}{hosts}{port}/{database}?", &store[..host]), pairs, "postgres://?", '&')
    } else {
        (String::new(), keyword_pairs(store), "", ' ')
    };
    let mut own = HashMap::new();
    for pair in pairs {
        match pair.split_once('=').filter(|(key, _)| OWN.contains(&key.trim())) {
            Some((key, value)) => {
                // The driver undoes the quoting, of a parameter that it does know.
                let alone: tokio_postgres::Config =
                    format!("{opening}application_name={value}").parse().ok()?;
                own.insert(key.trim(), alone.get_application_name()?.to_owned());
            }
            None => rest.extend(pair.chars().chain([joint])),
        }
    }
    Some((rest.parse().ok()?, own))
}

/// Cuts `a=1 b = 'c d'` after each value, and undoes nothing.
fn keyword_pairs(mut text: &str) -> Vec<&str> {
    let mut pairs = Vec::new();
    while let Some((_, value)) = text.split_once('=') {
        let value = value.trim_start();
        let (quoted, mut escaped) = (value.starts_with('\''), false);
        let last = value.char_indices().skip(quoted.into()).find(|&(_, c)| {
            let is_last = !escaped && if quoted { c == '\'' } else { c.is_whitespace() };
            escaped = !escaped && c == '\\';
            is_last
        });
        let length = last.map_or(value.len(), |(at, c)| at + c.len_utf8());
        let (pair, rest) = text.split_at(text.len() - value.len() + length);
        pairs.push(pair);
        text = rest;
    }
    pairs.push(text);
    pairs
}

fn fill_in(driver: &mut tokio_postgres::Config, env: Environment<'_>) -> Result<(), Error> {
    if driver.get_hosts().is_empty() && driver.get_hostaddrs().is_empty() {
        for host in env("PGHOST").as_deref().unwrap_or(SOCKETS).split(',') {
            driver.host(host);
        }
    }
    if let Some(ports) = env("PGPORT").filter(|_| driver.get_ports().is_empty()) {
        for port in ports.split(',') {
            driver.port(port.parse().map_err(|_| Error::Config("PGPORT is not a port".into()))?);
        }
    }
    if let Some(user) = env("PGUSER").filter(|_| driver.get_user().is_none()) {
        driver.user(user);
    }
    if let Some(password) = env("PGPASSWORD").filter(|_| driver.get_password().is_none()) {
        driver.password(password);
    }
    if let Some(database) = env("PGDATABASE").filter(|_| driver.get_dbname().is_none()) {
        driver.dbname(database);
    }
    if let Some(options) = env("PGOPTIONS").filter(|_| driver.get_options().is_none()) {
        driver.options(options);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(store: &str, variables: &[(&str, &str)]) -> Settings {
        let env = |name: &str| Some(variables.iter().find(|pair| pair.0 == name)?.1.to_owned());
        Settings::read(store, None, &env).unwrap()
    }

    #[test]
    fn both_forms_give_up_their_own_parameters_and_keep_the_rest() {
        for store in [
            r"password='a\' sslmode=disable?' sslrootcert = '/my ca.pem' host=db sslmode=verify-ca",
            "postgres://me:a'%20sslmode=disable?@db?sslrootcert=/my%20ca.pem&sslmode=verify-ca",
        ] {
            let settings = read(store, &[]);
            let Server { driver, attempts, .. } = &settings.servers[0];
            assert_eq!(driver.get_password().unwrap(), b"a' sslmode=disable?");
            assert_eq!(driver.get_hosts(), [Host::Tcp("db".into())]);
            assert_eq!(settings.roots.unwrap(), Path::new("/my ca.pem"));
            assert_eq!((*attempts, settings.checks_name), (&[SslMode::Require][..], false));
        }
    }

    #[test]
    fn only_a_socket_goes_without_the_tls_that_is_asked_for() {
        let attempts = |store| read(store, &[("PGSSLMODE", "require")]).servers[0].attempts;
        assert_eq!(attempts("host=/run/postgresql"), [SslMode::Disable]);
        assert_eq!(attempts("host=/run/postgresql hostaddr=192.0.2.1"), [SslMode::Require]);
    }

    #[test]
    fn variables_fill_in_only_what_the_store_leaves_out() {
        let variables = [
            ("PGHOST", "x,y"),
            ("PGPORT", "6432"),
            ("PGPASSWORD", "outer"),
            ("PGSSLMODE", "require"),
        ];
        for store in ["dbname=relay", "postgres://db/relay", "postgres://[::1]"] {
            let Server { driver, attempts, .. } = read(store, &variables).servers.remove(0);
            assert_eq!(driver.get_ports(), [6432]);
            assert_eq!(driver.get_password().unwrap(), b"outer");
            assert_eq!(attempts, [SslMode::Require]);
        }
        assert_eq!(read("dbname=relay", &variables).servers.len(), 2);
        let Server { driver, attempts, .. } =
            read("postgres://me:inner@db:5432?sslmode=disable", &variables).servers.remove(0);
        assert_eq!((driver.get_ports(), attempts), (&[5432][..], &[SslMode::Disable][..]));
        assert_eq!(driver.get_password().unwrap(), b"inner");
    }
}
