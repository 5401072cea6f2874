//! A chip's request, put together from frames, and the reply, handed back in them.

use std::mem::take;

use anyhow::{Context as _, Result, bail, ensure};
use fleetkey::Secret;
use fleetkey_device::{Request, Transport};

use super::frame::MAX_DATA;

/// Room for the largest answer that a query can call for.
const MAX_REQUEST_BYTES: usize = 2 << 20;

#[derive(Default)]
pub struct Session {
    request: Vec<u8>,
    reply: Vec<u8>,
    read: usize,
}

impl Session {
    pub fn add(&mut self, data: &[u8]) -> Result<()> {
        ensure!(self.request.len() + data.len() <= MAX_REQUEST_BYTES, "its request is past 2 MiB");
        self.request.extend(data);
        Ok(())
    }

    /// Returns the status and the size of the reply, little-endian.
    pub fn send(&mut self, relay: &dyn Transport) -> Result<Vec<u8>> {
        let bytes = take(self).request;
        let fields: Vec<_> = bytes.splitn(5, |byte| *byte == 0).collect();
        let [method, path, content_type, token, body] = fields[..] else {
            bail!("its request is cut short");
        };
        let mut secret = [0; 32];
        let has_token = hex::decode_to_slice(token, &mut secret).is_ok();
        ensure!(has_token || token.is_empty(), "its token is not 32 bytes in hex");
        let token = Secret::new(secret);

        let mut request =
            Request::new(one_of(method, &["GET", "PUT", "POST"])?, route(path)?, body);
        request.content_type =
            one_of(content_type, &["application/cbor", "application/octet-stream"])?;
        request.token = has_token.then_some(&token);
        // The chip judges the status itself.
        request.reads = true;
        let response = relay.send(&request)?;
        self.reply = response.body;
        let size = u32::try_from(self.reply.len())?;
        Ok([&response.status.to_le_bytes()[..], &size.to_le_bytes()].concat())
    }

    /// The next piece of the reply, of at most the size that `wanted` gives.
    pub fn read(&mut self, wanted: &[u8]) -> Result<Vec<u8>> {
        let wanted = usize::from(u16::from_le_bytes(wanted.try_into()?)).min(MAX_DATA);
        let piece: Vec<_> = self.reply.iter().skip(self.read).take(wanted).copied().collect();
        self.read += piece.len();
        Ok(piece)
    }
}

fn one_of(field: &[u8], known: &[&'static str]) -> Result<&'static str> {
    let found = known.iter().copied().find(|one| one.as_bytes() == field);
    found.with_context(|| format!("its request must have one of {}", known.join(", ")))
}

/// A chip can reach the relay's own routes, and nothing else on that host.
fn route(path: &[u8]) -> Result<String> {
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"/?&=.".contains(byte);
    let path = str::from_utf8(path).ok().filter(|path| {
        path.starts_with("/v1/") && !path.contains("..") && path.as_bytes().iter().all(is_plain)
    });
    path.map(Into::into).context("its request is not for a route of the relay")
}

#[cfg(test)]
mod tests {
    use fleetkey_device::Response;

    use super::*;

    struct Echo;

    impl Transport for Echo {
        fn send(&self, request: &Request<'_>) -> fleetkey_device::Result<Response> {
            Ok(Response::new(200, request.path.clone().into()))
        }
    }

    #[test]
    fn only_the_relays_routes_are_forwarded() {
        let forwards = |method: &str, path: &str| {
            let mut session = Session::default();
            session.add(format!("{method}\0{path}\0application/cbor\0\0").as_bytes()).unwrap();
            session.send(&Echo).is_ok() && session.read(&[99, 0]).unwrap() == path.as_bytes()
        };
        assert!(forwards("GET", "/v1/board?party=00&has=0.0.1."));
        assert!(!forwards("DELETE", "/v1/board"));
        for path in
            ["/metrics", "/v1/../metrics", "/v1/%2e%2e/x", "/v1/a b", "/v1/a\r\nHost: x", ""]
        {
            assert!(!forwards("GET", path), "{path}");
        }
    }

    #[test]
    fn a_request_has_a_limit() {
        let mut session = Session::default();
        session.add(&vec![0; MAX_REQUEST_BYTES]).unwrap();
        assert!(session.add(&[0]).is_err());
    }
}
