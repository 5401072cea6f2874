//! A blocking HTTP/1.1 client that hides nothing.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use fleetkey_core::Wire;

/// Sends each request to the next relay in turn.
pub struct Client {
    pub relays: Vec<SocketAddr>,
    turn: AtomicUsize,
}

#[derive(Clone)]
pub struct Request {
    pub method: &'static str,
    pub path: String,
    pub headers: String,
    pub body: Vec<u8>,
}

#[derive(Debug)]
pub struct Response {
    pub status: u16,
    pub headers: Vec<(String, String)>,
    pub body: Vec<u8>,
}

impl Client {
    pub fn new(urls: impl IntoIterator<Item = String>) -> Self {
        let address = |url: String| url.split_once("://").unwrap().1.parse().unwrap();
        Self { relays: urls.into_iter().map(address).collect(), turn: AtomicUsize::new(0) }
    }

    pub fn connect(&self) -> TcpStream {
        let turn = self.turn.fetch_add(1, Relaxed);
        let stream = TcpStream::connect(self.relays[turn % self.relays.len()]).unwrap();
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
        stream
    }

    /// Sends a request, and leaves its reply to be read.
    pub fn start(&self, request: &Request) -> TcpStream {
        let mut stream = self.connect();
        stream.write_all(&request.bytes()).unwrap();
        stream
    }

    pub fn send(&self, request: &Request) -> Response {
        Response::read(&mut self.start(request)).unwrap()
    }

    #[track_caller]
    pub fn ok(&self, request: &Request) -> Response {
        let response = self.send(request);
        let text = || String::from_utf8_lossy(&response.body);
        assert!(response.status < 300, "{} {}: {}", request.method, request.path, text());
        response
    }

    #[track_caller]
    pub fn fetch<T: Wire>(&self, path: impl Into<String>) -> T {
        self.ok(&Request::get(path)).decode()
    }

    pub fn metric(&self, name: &str) -> u64 {
        let text = String::from_utf8(self.ok(&Request::get("/metrics")).body).unwrap();
        let value = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
        value.map_or(0, |value| value.parse().unwrap())
    }
}

impl Request {
    pub fn new(method: &'static str, path: impl Into<String>, body: Vec<u8>) -> Self {
        Self { method, path: path.into(), headers: String::new(), body }
    }

    pub fn get(path: impl Into<String>) -> Self {
        Self::new("GET", path, Vec::new())
    }

    pub fn header(mut self, name: &str, value: &str) -> Self {
        self.headers += &format!("{name}: {value}\r\n");
        self
    }

    /// The line and headers, promising a body of `length` bytes.
    pub fn head(&self, length: usize) -> Vec<u8> {
        let Self { method, path, headers, .. } = self;
        format!(
            "{method} {path} HTTP/1.1\r\nhost: relay\r\n{headers}content-length: {length}\r\n\r\n"
        )
        .into()
    }

    pub fn bytes(&self) -> Vec<u8> {
        [&self.head(self.body.len())[..], &self.body].concat()
    }
}

impl Response {
    pub fn read(stream: &mut impl Read) -> io::Result<Self> {
        let (mut bytes, mut chunk) = (Vec::new(), vec![0; 16 << 10]);
        loop {
            match stream.read(&mut chunk)? {
                0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                read => bytes.extend_from_slice(&chunk[..read]),
            }
            if let Some((status, headers, body)) = parse(&bytes) {
                let own = |header: &httparse::Header| {
                    (header.name.to_owned(), String::from_utf8_lossy(header.value).into_owned())
                };
                return Ok(Self {
                    status,
                    headers: headers.iter().map(own).collect(),
                    body: body.into(),
                });
            }
        }
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.iter().find(|(key, _)| key == name).map(|(_, value)| value.as_str())
    }

    pub fn decode<T: Wire>(&self) -> T {
        T::from_cbor(&self.body, "reply").unwrap()
    }

    /// The status and code of a well-formed problem, such as "404 not-found".
    #[track_caller]
    pub fn problem(&self) -> String {
        assert_eq!(
            self.header("content-type"),
            Some("application/problem+json"),
            "{}",
            self.status
        );
        assert_eq!(self.header("cache-control"), Some("no-store"));
        assert_eq!(self.header("retry-after").is_some(), matches!(self.status, 429 | 503));
        let problem: serde_json::Value = serde_json::from_slice(&self.body).unwrap();
        assert_eq!(problem["status"], self.status);
        assert!(problem["title"].is_string() && problem["detail"].is_string());
        let code = problem["type"].as_str().unwrap().strip_prefix("urn:fleetkey:problem:").unwrap();
        format!("{} {code}", self.status)
    }
}

/// The status, headers and body, once `bytes` hold a whole response.
pub fn parse(bytes: &[u8]) -> Option<(u16, [httparse::Header<'_>; 8], &[u8])> {
    let mut headers = [httparse::EMPTY_HEADER; 8];
    let mut response = httparse::Response::new(&mut headers);
    let httparse::Status::Complete(start) = response.parse(bytes).unwrap() else { return None };
    let status = response.code?;
    let length = headers.iter().find(|header| header.name == "content-length");
    let length = length.map_or(0, |header| str::from_utf8(header.value).unwrap().parse().unwrap());
    Some((status, headers, bytes.get(start..start + length)?))
}
