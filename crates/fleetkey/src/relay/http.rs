//! HTTP and HTTPS, with failover between replicas.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use fleetkey_core::limits;
use ureq::http::{self, Uri};
use ureq::tls::{PemItem, RootCerts, TlsConfig};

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
    agent: ureq::Agent,
    urls: Vec<String>,
    current: AtomicUsize,
}

impl Http {
    /// Replicas of one relay. With `ca_pem`, HTTPS trusts those certificates and no others.
    pub fn new(urls: &[impl AsRef<str>], ca_pem: Option<&[u8]>) -> Result<Self> {
        let parsed = urls.iter().map(|url| parse(url.as_ref())).collect::<Result<Vec<_>>>()?;
        if parsed.is_empty() {
            return Err(Error::Invalid("no relay was given; give its URL".into()));
        }
        #[allow(deprecated, reason = "ring has no post-quantum TLS, but no key depends on TLS")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let tls = TlsConfig::builder()
            .unversioned_rustls_crypto_provider(provider)
            .root_certs(ca_pem.map_or(Ok(RootCerts::WebPki), roots)?);
        let mut config = ureq::Agent::config_builder()
            .tls_config(tls.build())
            .http_status_as_error(false)
            .max_redirects(0)
            .max_idle_connections(IDLE_CONNECTIONS)
            .max_idle_connections_per_host(IDLE_CONNECTIONS)
            .timeout_connect(Some(CONNECT_TIMEOUT))
            .timeout_send_body(Some(BODY_TIMEOUT))
            .timeout_recv_response(Some(WRITE_TIMEOUT))
            .timeout_recv_body(Some(BODY_TIMEOUT));
        if parsed.iter().all(is_loopback) {
            config = config.proxy(None);
        }
        let urls =
            parsed.iter().map(|uri| uri.to_string().trim_end_matches('/').to_owned()).collect();
        Ok(Self { agent: config.build().into(), urls, current: AtomicUsize::new(0) })
    }

    fn send_to(&self, url: &str, request: &Request<'_>) -> Result<Response, ureq::Error> {
        let mut head =
            http::Request::builder().method(request.method).uri(format!("{url}{}", request.path));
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
}

impl Transport for Http {
    fn send(&self, request: &Request<'_>) -> io::Result<Response> {
        let first = self.current.load(Ordering::Relaxed);
        let mut last = Err(io::ErrorKind::NotConnected.into());
        for (index, url) in self.urls.iter().enumerate().cycle().skip(first).take(self.urls.len()) {
            last = self.send_to(url, request).map_err(|cause| {
                io::Error::other(match cause {
                    ureq::Error::StatusCode(status) => format!("at {url}, {}", stranger(status)),
                    _ => format!("cannot reach {url}: {cause}; {}", cure(&cause)),
                })
            });
            if last.as_ref().is_ok_and(|response| response.status < 500) {
                self.current.store(index, Ordering::Relaxed);
                break;
            }
        }
        last
    }
}

fn cure(error: &ureq::Error) -> &'static str {
    let tls = match error {
        ureq::Error::Rustls(error) => Some(error),
        ureq::Error::Io(error) => error.get_ref().and_then(|inner| inner.downcast_ref()),
        _ => None,
    };
    match (tls, error) {
        (Some(rustls::Error::InvalidCertificate(_)), _) => {
            "the relay needs a certificate for this host, in date, and signed by a separate CA; if that CA is private, give it with --relay-ca"
        }
        (Some(_), _) | (_, ureq::Error::Protocol(_)) => {
            "check whether the URL should start with http or https"
        }
        _ => "check the URL and that the relay is running",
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

fn is_loopback(uri: &Uri) -> bool {
    let host = uri.host().unwrap_or_default().trim_matches(['[', ']']);
    host == "localhost" || host.parse().is_ok_and(|address: IpAddr| address.is_loopback())
}

fn roots(pem: &[u8]) -> Result<RootCerts> {
    let certificates = ureq::tls::parse_pem(pem).filter_map(|item| match item {
        Ok(PemItem::Certificate(certificate)) => Some(certificate),
        _ => None,
    });
    match &certificates.collect::<Vec<_>>()[..] {
        [] => Err(Error::Invalid("the CA file holds no PEM certificate".into())),
        certificates => Ok(RootCerts::new_with_certs(certificates)),
    }
}
