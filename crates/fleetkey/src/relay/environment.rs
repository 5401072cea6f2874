//! The variables for proxies and certificates, read as curl reads them.

use std::fs::File;
use std::io::Read as _;
use std::net::IpAddr;

use ipnet::IpNet;
use ureq::http::Uri;
use ureq::{Proxy, ProxyProtocol};

use crate::error::printable;
use crate::{Error, Result};

const BUNDLE_BYTES: u64 = 16 << 20;

/// Gives a variable, unless it is unset or empty.
pub(super) type Environment<'a> = &'a dyn Fn(&str) -> Option<String>;

/// The proxy on the way to `relay`, and the variable that names it.
pub(super) fn proxy(relay: &Uri, env: Environment<'_>) -> Result<Option<(Proxy, &'static str)>> {
    // `HTTP_PROXY` is left out, since a web server sets it from a header of the request.
    let variables: &[_] = match relay.scheme_str() {
        Some("https") => &["https_proxy", "HTTPS_PROXY", "all_proxy", "ALL_PROXY"],
        _ => &["http_proxy", "all_proxy", "ALL_PROXY"],
    };
    let exempt = first(&["no_proxy", "NO_PROXY"], env).map(|(list, _)| list).unwrap_or_default();
    let host = relay.host().unwrap_or_default().trim_matches(['[', ']']);
    let Some((url, name)) = first(variables, env).filter(|_| !is_direct(host, &exempt)) else {
        return Ok(None);
    };
    match Proxy::new(&url) {
        Ok(proxy) if matches!(proxy.protocol(), ProxyProtocol::Http | ProxyProtocol::Https) => {
            Ok(Some((proxy, name)))
        }
        // The value may hold a password.
        _ => Err(Error::Invalid(format!(
            "{name} is not the URL of an http or https proxy; correct it, or add {} to no_proxy",
            printable(host)
        ))),
    }
}

/// The certificates to trust in place of the public web's, and the variable that names them.
pub(super) fn bundle(env: Environment<'_>) -> Result<Option<(Vec<u8>, &'static str)>> {
    let Some((path, name)) = first(&["CURL_CA_BUNDLE", "SSL_CERT_FILE"], env) else {
        return Ok(None);
    };
    let mut pem = Vec::new();
    let cause = match File::open(&path).and_then(|f| f.take(BUNDLE_BYTES + 1).read_to_end(&mut pem))
    {
        Ok(length) if length as u64 <= BUNDLE_BYTES => return Ok(Some((pem, name))),
        Ok(_) => format!("it has more than {BUNDLE_BYTES} bytes"),
        Err(cause) => cause.to_string(),
    };
    let path = printable(&path);
    Err(Error::Invalid(format!("cannot read {path}: {cause}; correct {name}, or unset it")))
}

fn first(names: &[&'static str], env: Environment<'_>) -> Option<(String, &'static str)> {
    names.iter().find_map(|&name| Some((env(name)?, name)))
}

/// Unlike curl, it never asks a proxy for this machine, which the proxy would take for its own.
fn is_direct(host: &str, exempt: &str) -> bool {
    let mut entries = exempt.split([',', ' ', '\t']).filter(|entry| !entry.is_empty());
    if exempt == "*" {
        return true;
    }
    if let Ok(address) = host.parse::<IpAddr>() {
        let holds = |entry: &str| {
            entry.parse() == Ok(address)
                || entry.parse().is_ok_and(|net: IpNet| net.contains(&address))
        };
        return address.is_loopback() || entries.any(holds);
    }
    let dotted = |name: &str| format!(".{}", name.trim_matches('.').to_ascii_lowercase());
    host == "localhost" || entries.any(|domain| dotted(host).ends_with(&dotted(domain)))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn chosen(url: &str, variables: &[(&str, &str)]) -> Result<Option<&'static str>> {
        let env = |name: &str| Some(variables.iter().find(|pair| pair.0 == name)?.1.to_owned());
        Ok(proxy(&url.parse().unwrap(), &env)?.map(|(_, name)| name))
    }

    #[test]
    fn each_scheme_has_its_own_variables() {
        let set = |names: &[&'static str]| -> Vec<_> {
            names.iter().map(|&name| (name, "proxy.test:3128")).collect()
        };
        for (url, names, expected) in [
            ("http://relay.test", &["HTTPS_PROXY", "https_proxy", "HTTP_PROXY"][..], None),
            ("http://relay.test", &["ALL_PROXY", "http_proxy"], Some("http_proxy")),
            ("https://relay.test", &["http_proxy"], None),
            ("https://relay.test", &["all_proxy", "HTTPS_PROXY"], Some("HTTPS_PROXY")),
            ("https://relay.test", &["ALL_PROXY"], Some("ALL_PROXY")),
            ("http://[::1]:7420", &["http_proxy"], None),
        ] {
            assert_eq!(chosen(url, &set(names)).unwrap(), expected, "{url} {names:?}");
        }
        let socks = chosen("http://relay.test", &[("all_proxy", "socks5://me:sesame@proxy.test")]);
        assert!(matches!(socks, Err(Error::Invalid(why)) if !why.contains("sesame")));
    }

    #[test]
    fn no_proxy_takes_domains_addresses_and_networks() {
        let list = "Example.com, .corp.test,192.0.2.0/24 2001:db8::1";
        for host in ["example.com", "a.example.com.", "corp.test", "192.0.2.9", "2001:db8::1"] {
            assert!(is_direct(host, list), "{host}");
        }
        for host in ["badexample.com", "example.com.test", "198.51.100.1", "2001:db8::2"] {
            assert!(!is_direct(host, list) && is_direct(host, "*"), "{host}");
        }
    }
}
