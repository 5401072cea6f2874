//! HTTP and HTTPS, with failover between replicas.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use fleetkey_core::limits;
use ureq::http::{self, Uri};
use ureq::tls::{PemItem, RootCerts, TlsConfig};

use super::environment::{self, Environment};
use super::{Request, Response, Transport, stranger};
use crate::error::printable;
use crate::{Error, Result};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a relay may take to start its reply to a read, and to a write, which it must check and store.
const READ_TIMEOUT: Duration = Duration::from_secs(15);
const WRITE_TIMEOUT: Duration = Duration::from_secs(60);
const BODY_TIMEOUT: Duration = Duration::from_secs(300);
const IDLE_CONNECTIONS: usize = 256;
/// All that a relay's routes serve.
const MEDIA_TYPES: [&str; 2] = ["application/cbor", "application/octet-stream"];

/// The usual [`Transport`]. It stays with one URL until that fails, then moves to the next.
#[derive(Debug)]
pub struct Http {
    replicas: Vec<Replica>,
    current: AtomicUsize,
}

#[derive(Debug)]
struct Replica {
    url: String,
    agent: ureq::Agent,
    /// Its address, and the variable that names it.
    proxy: Option<(String, &'static str)>,
}

impl Http {
    /// Replicas of one relay. With `ca_pem`, HTTPS trusts those certificates and no others.
    ///
    /// It heeds `http_proxy`, `https_proxy`, `all_proxy`, `no_proxy`, `CURL_CA_BUNDLE` and
    /// `SSL_CERT_FILE`.
    pub fn new(urls: &[impl AsRef<str>], ca_pem: Option<&[u8]>) -> Result<Self> {
        let parsed = urls.iter().map(|url| parse(url.as_ref())).collect::<Result<Vec<_>>>()?;
        if parsed.is_empty() {
            return Err(Error::Invalid("no relay was given; give its URL".into()));
        }
        let env = |name: &str| std::env::var(name).ok().filter(|value| !value.is_empty());
        let roots = match ca_pem {
            Some(pem) => roots(pem, "the CA file")?,
            None if parsed.iter().all(|uri| uri.scheme_str() == Some("http")) => RootCerts::WebPki,
            None => environment::bundle(&env)?
                .map_or(Ok(RootCerts::WebPki), |(pem, name)| roots(&pem, name))?,
        };
        #[allow(deprecated, reason = "ring has no post-quantum TLS, but no key depends on TLS")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let tls = TlsConfig::builder().unversioned_rustls_crypto_provider(provider);
        let tls = tls.root_certs(roots).build();
        let replicas = parsed.iter().map(|uri| Replica::new(uri, tls.clone(), &env));
        Ok(Self { replicas: replicas.collect::<Result<_>>()?, current: AtomicUsize::new(0) })
    }
}

impl Replica {
    fn new(uri: &Uri, tls: TlsConfig, env: Environment<'_>) -> Result<Self> {
        let proxy = environment::proxy(uri, env)?;
        let config = ureq::Agent::config_builder()
            .tls_config(tls)
            .proxy(proxy.clone().map(|(proxy, _)| proxy))
            .http_status_as_error(false)
            .max_redirects(0)
            .max_idle_connections(IDLE_CONNECTIONS)
            .max_idle_connections_per_host(IDLE_CONNECTIONS)
            .timeout_connect(Some(CONNECT_TIMEOUT))
            .timeout_send_body(Some(BODY_TIMEOUT))
            .timeout_recv_response(Some(WRITE_TIMEOUT))
            .timeout_recv_body(Some(BODY_TIMEOUT));
        Ok(Self {
            url: uri.to_string().trim_end_matches('/').to_owned(),
            agent: config.build().into(),
            proxy: proxy.map(|(proxy, name)| (format!("{}:{}", proxy.host(), proxy.port()), name)),
        })
    }

    fn send(&self, request: &Request<'_>) -> Result<Response, ureq::Error> {
        let mut head = http::Request::builder()
            .method(request.method)
            .uri(format!("{}{}", self.url, request.path));
        if let Some(token) = request.token {
            head = head
                .header("authorization", format!("Bearer {}", hex::encode(token.expose_secret())));
        }
        let mut reply = if request.method != "GET" {
            self.agent.run(head.header("content-type", request.content_type).body(request.body)?)?
        } else {
            let held = self.agent.configure_request(head.body(())?);
            self.agent.run(held.timeout_recv_response(Some(READ_TIMEOUT + request.wait)).build())?
        };
        let kind = reply.headers().get("content-type").and_then(|value| value.to_str().ok());
        if reply.status() == 200 && !kind.is_some_and(|kind| MEDIA_TYPES.contains(&kind)) {
            return Err(ureq::Error::StatusCode(200));
        }
        // A redirect is never followed, since a token would go with it. Its target is the reason.
        let target = reply.headers().get("location").and_then(|value| value.to_str().ok());
        if let Some(target) = target.filter(|_| reply.status().is_redirection()) {
            let base = target.split("/v1/").next().unwrap_or(target);
            let detail = format!("it redirects to {base}; if that is the relay, give that URL");
            let body = serde_json::json!({ "detail": detail }).to_string();
            return Ok(Response::new(reply.status().as_u16(), body.into()));
        }
        let seconds =
            reply.headers().get("retry-after").and_then(|value| value.to_str().ok()?.parse().ok());
        Ok(Response {
            status: reply.status().as_u16(),
            retry_after: seconds.map(Duration::from_secs),
            body: reply
                .body_mut()
                .with_config()
                .limit(limits::DOCUMENT_BYTES as u64)
                .read_to_vec()?,
        })
    }

    fn blame(&self, error: &ureq::Error) -> String {
        let (url, tls) = (
            &self.url,
            match error {
                ureq::Error::Rustls(error) => Some(error),
                ureq::Error::Io(error) => error.get_ref().and_then(|inner| inner.downcast_ref()),
                _ => None,
            },
        );
        let cure = match (tls, error, &self.proxy) {
            (_, &ureq::Error::StatusCode(status), _) => {
                return format!("at {url}, {}", stranger(status));
            }
            (Some(rustls::Error::InvalidCertificate(_)), ..) => {
                "the relay needs a certificate for this host, in date, and signed by a separate CA; if that CA is private, give it with --relay-ca"
            }
            (Some(_), ..) | (_, ureq::Error::Protocol(_), _) => {
                "check whether the URL should start with http or https"
            }
            (.., Some((proxy, name))) => {
                return format!(
                    "the proxy {proxy}, from {name}, gave no way to {url}: {error}; \
                     check that proxy, or add the relay's host to no_proxy"
                );
            }
            _ => "check the URL and that the relay is running",
        };
        format!("cannot reach {url}: {error}; {cure}")
    }
}

impl Transport for Http {
    fn send(&self, request: &Request<'_>) -> io::Result<Response> {
        let (first, count) = (self.current.load(Ordering::Relaxed), self.replicas.len());
        let mut last = Err(io::ErrorKind::NotConnected.into());
        for (index, replica) in self.replicas.iter().enumerate().cycle().skip(first).take(count) {
            last = replica.send(request).map_err(|error| match &error {
                ureq::Error::Io(cause) => io::Error::new(cause.kind(), replica.blame(&error)),
                _ => io::Error::other(replica.blame(&error)),
            });
            if last.as_ref().is_ok_and(|response| response.status < 500) {
                self.current.store(index, Ordering::Relaxed);
                break;
            }
        }
        last
    }
}

fn parse(url: &str) -> Result<Uri> {
    if url.contains('@') {
        return Err(Error::Invalid("a relay's URL takes no user name or password".into()));
    }
    let usable =
        |uri: &Uri| matches!(uri.scheme_str(), Some("http" | "https")) && uri.query().is_none();
    url.trim().parse().ok().filter(usable).ok_or_else(|| {
        Error::Invalid(format!(
            "`{}` is not a relay's URL; write it like http://127.0.0.1:7420",
            printable(url)
        ))
    })
}

fn roots(pem: &[u8], source: &str) -> Result<RootCerts> {
    let certificates = ureq::tls::parse_pem(pem).filter_map(|item| match item {
        Ok(PemItem::Certificate(certificate)) => Some(certificate),
        _ => None,
    });
    match &certificates.collect::<Vec<_>>()[..] {
        [] => Err(Error::Invalid(format!("{source} holds no PEM certificate"))),
        certificates => Ok(RootCerts::new_with_certs(certificates)),
    }
}
